"""The closed loop, its poles and its margins."""
