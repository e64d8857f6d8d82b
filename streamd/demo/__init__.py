"""A broker, a simulated plant and the daemon, on loopback."""
