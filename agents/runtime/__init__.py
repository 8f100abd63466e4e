"""Running agents for real: the broker, the clock, sockets, signals and logs. Their only I/O."""
