"""Sources that this process holds, or that a query streams to it: arrays, frames and Arrow streams."""
