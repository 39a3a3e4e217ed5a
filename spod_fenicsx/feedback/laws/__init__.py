"""Laws that are given the state: open loops, Riccati laws, tracking and receding horizons."""
