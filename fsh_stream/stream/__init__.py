"""What runs for each message: compiled kernels over explicit arrays, and the class that drives them."""
