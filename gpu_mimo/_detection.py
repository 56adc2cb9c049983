"""One call of a detector on arrays whose values are at hand, for it and for PyTorch's operator."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

from ._backends.placement import Placement
from ._core import priors, problem
from ._core.arrays import Origin, as_array, take
from ._core.constellation import BPSK_AXIS, Constellation
from ._core.pairs import advised, is_complex
from ._core.plan import Method
from ._core.problem import Problem
from ._core.types import Array
from ._result import Result, result_of


class Call(NamedTuple):
    """The arguments of ``Detector.detect``."""

    channel: Any
    received: Any
    noise_var: Any = None
    noise_cov: Any = None
    prior: Any = None
    streams: Any = None

    @property
    def arrays(self) -> tuple[Any, ...]:
        return self.channel, self.received, self.noise_var, self.noise_cov, self.prior


def is_noiseless(covariance: Any) -> bool:
    """Of a tensor. Sionna's users pass zeros for no noise, which are no valid covariance."""
    first = covariance[(slice(1),) * (covariance.ndim - 2)]  # which mostly spares reading the rest
    return covariance.device.type == "cpu" and not (first.any() or covariance.any())


def method_on(
    method: Method, constellation: Constellation | None, channel: Array, noise_cov: Any = None
) -> Method:
    """Real points on a real channel meet only half of the noise, but all of each other.

    For the linear MMSE that is the same as points of twice the energy. SIC also weighs each
    decision, so it is given the real vectors on both axes of the QAM that the points are one of.
    """
    is_real = constellation and constellation.points and constellation.is_real
    if not is_real or is_complex(channel.dtype):
        return method
    twice = method._replace(amplitude=method.amplitude * 2**0.5)
    if not method.orders:
        return twice if method.mmse else method
    is_mixed = noise_cov is not None and is_complex(as_array(noise_cov, "noise_cov").dtype)
    if method.iterations or method.list_size or is_mixed:  # the first two know the axis
        return method
    (order,) = method.orders
    return twice._replace(orders=(order + 1,), turn=method.amplitude / BPSK_AXIS, is_real=True)


def has_real_model(posed: Problem) -> bool:
    return not is_complex(posed.channel.dtype) and posed.noise.value is not None


def warn_if_real(
    constellation: Constellation | None, is_real: bool, received: Array, stacklevel: int
) -> None:
    """``is_real`` if the channel is real, and the noise was given."""
    if is_real and not is_complex(received.dtype) and constellation and constellation.is_real:
        warnings.warn(
            "the channel, the received vectors and the points are all real, but the noise is taken "
            "to be circular, with half of its variance on the real axis. For real noise of "
            "variance v pass noise_var=2*v, and a complex received to silence this; the channel "
            "should stay real. BPSK of +1 and -1 is modulation=[1, -1]; 'bpsk' is 3GPP's, on the "
            "diagonal",
            RuntimeWarning,
            stacklevel=stacklevel,
        )


def detect(
    method: Method,
    constellation: Constellation | None,
    placement: Placement,
    origin: Origin,
    call: Call,
) -> Result:
    scope, home = placement.place(origin)
    with scope:
        matrices = take(call.channel, "channel", home, keep_pairs=call.prior is None)
        vectors = take(call.received, "received", home, keep_pairs=call.prior is None)
        entries = (matrices.size + vectors.size) * method.passes
        placement = placement.sized(origin, entries)
        backend = placement.backend
        method = method_on(method, constellation, matrices, call.noise_cov)
        try:
            posed = Problem.of(
                backend, method, matrices, call.noise_var, call.noise_cov, call.streams
            )
            if call.prior is None:
                estimates = problem.detect(backend, home, posed, vectors)
            else:
                assert constellation is not None
                prior = take(call.prior, "prior", home)
                estimates, llrs = priors.cancel(backend, home, posed, vectors, prior, constellation)
                estimates = estimates._replace(llrs=llrs)
        except ValueError as error:
            raise advised(error, vectors, matrices) from None
        result = result_of(estimates, origin, constellation, placement.current_backend)
    warn_if_real(constellation, has_real_model(posed), vectors, stacklevel=4)
    return result
