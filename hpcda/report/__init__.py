"""The HTML report and its figures, made from results folders alone."""
