"""What feeds the local kernel: observations in reach, sites, quadrature rules, and its cost."""
