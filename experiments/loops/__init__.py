"""Studies of procedures in a closed loop."""
