"""Max-min diversity where the way there and the way back differ."""
