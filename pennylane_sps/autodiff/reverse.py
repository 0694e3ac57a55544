"""The step of the chain rule that autograd and Torch both take on their way back."""

from .. import arrays
from ..arrays import Tensor
from .execution import Output
from .inputs import Parameters, Place


def pulled_back(
    cotangents: dict[Output, Tensor], derivatives: dict[Output, Tensor], parameters: Parameters
) -> dict[Place, Tensor]:
    """The cotangent of each parameter.

    Args:
        cotangents: those of some arrays, one for each output.
        derivatives: of those arrays, with a first axis for the parameters of the output's tape.
        parameters: the ones that this axis lists.
    """
    totals: dict[int, Tensor] = {}
    for output, table in derivatives.items():
        if output in cotangents:
            rows = arrays.reshape(table, (len(table), -1))
            part = arrays.contract(rows, arrays.reshape(cotangents[output], (-1,)))
            totals[output.tape] = totals[output.tape] + part if output.tape in totals else part
    return {
        Place(number, index): cotangent
        for number, total in totals.items()
        for index, cotangent in zip(parameters[number], total, strict=True)
    }
