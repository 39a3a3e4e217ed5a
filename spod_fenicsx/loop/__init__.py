"""Plants, the hardware around them, the one closed loop, and its scores."""
