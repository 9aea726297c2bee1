"""Work spread over several processes or machines."""
