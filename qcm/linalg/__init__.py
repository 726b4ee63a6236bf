"""Linear algebra and compiled kernels. Nothing here knows of time or of models.

A step of every method comes down to products of exponentials exp(−iK), where each K = Σ wⱼHⱼ
combines the same few matrices with other weights. This package applies such products, by the
fastest means that the structure of the matrices allows. Its modules share these terms:

- A *family* is the list of matrices H₀, H₁, …, and a *member* (or *term*) is one of them. The real
  numbers wⱼ are the *weights*.
- A *state* is a complex array (columns, dim). Each *column* is one vector, and is stored as a row.
- The *stops* of a product are the counts of exponentials after which the state is wanted. A *frame*
  is a state that has been stored part of the way through a product.
- A *map* is one factor x ← α·(I + iK)⁻¹x + β·x of a rational approximation to exp(−iK). It costs
  one linear solve.
- The *gain* of a matrix is its anti-Hermitian part, which changes the norm. *Loss* is negative
  gain.
- The *adjoint* λ of a state x gives the change of a real objective J, as dJ = Re⟨λ, dx⟩. In going
  back through a product, the *slopes* are the derivatives of J by the weights.
- A *kernel* is a function that Numba compiles. A *lane* is one of the eight doubles on which one
  SIMD operation acts.
- A *cost* is a rough time in nanoseconds on one core. The numbers in cost formulas are empirical.
  They serve to rank solvers and methods and to size units of work, never to bound an error.

Callers enter through `products/`, which chooses a `Solver` from `solves/` or `series/`, or through
the `Parts` in `splits/`.
"""
