"""The solvers. Pass one as `solver=` to set its options, or give its name.

>>> from talglm import solvers
>>> solvers.NewtonStein(rank=10).name
'newton-stein'
"""

from talglm.solvers.first_order import BFGS, LBFGS, GradientDescent
from talglm.solvers.fixed_hessian import FixedHessian
from talglm.solvers.leverage import Leverage
from talglm.solvers.newton import IRLS, Newton
from talglm.solvers.sampling import RandIWLS, Subsample
from talglm.solvers.stein import NewtonStein

__all__ = [
    "BFGS",
    "IRLS",
    "LBFGS",
    "FixedHessian",
    "GradientDescent",
    "Leverage",
    "Newton",
    "NewtonStein",
    "RandIWLS",
    "Subsample",
]
