"""Methods that estimate one state with no minimiser: objective analysis, nudging, Kalman."""
