"""The stochastic step. It reads `.grad`, updates buffers in place, and waits for no device."""
