"""What trials add up to: means, spreads and quantiles, on a device and then on the host."""
