"""What kernels are built with: the compiler, its cache, the SIMD number type, and threads."""
