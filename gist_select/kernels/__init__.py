"""The 8-bit product under every search: rounding with a bound, and fused loops for processors and cards."""
