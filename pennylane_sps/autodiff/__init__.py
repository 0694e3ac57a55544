"""A QNode's execution as a function that autograd, JAX and Torch can differentiate.

The device only ever sees plain numbers. To a framework, the results are one operation on the
tapes' parameters, whose derivative is another such operation that measures the Jacobian, whose
derivative in turn measures the Hessian.
"""
