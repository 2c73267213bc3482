"""Channel capacity and the Shannon limit."""

import math
from numbers import Real

from farlink.channels import registry as channels
from farlink.channels.base import Channel, check_alphabet
from farlink.channels.model import model_of
from farlink.codes import registry as codes
from farlink.codes.base import Code
from farlink.errors import InputError, quoted
from farlink.modem.information import binary_entropy
from farlink.schemas.results import Metric
from farlink.schemas.varying import to_python_scalar


def capacity(channel: str | Channel, code: str | Code = "uncoded") -> float:
    """The capacity of a channel, with all its inputs equally likely.

    Parameters
    ----------
    channel : str or Channel
        The channel, or its spec.
    code : str or Code, default "uncoded"
        Gives `qsc` its alphabet, and gives the rate that turns `ebn0_db` into Es/N0.

    Returns
    -------
    float
        The mutual information, in bits per channel symbol.

    Raises
    ------
    SpecError
        If a spec is wrong, or the channel is binary and the code is not.
    InputError
        If no formula is known, as for a user's channel or for hard decisions in fading.

    Examples
    --------
    >>> round(capacity("bsc:p=0.1"), 3)
    0.531
    """
    channel, code = channels.channel(channel), codes.code(code)
    check_alphabet(channel, code)
    bits = model_of(channel).capacity(code)
    if bits is None:
        raise InputError(f"the capacity of {channel.spec} is not known")
    return bits


def shannon_limit(rate: float, decisions: str = "soft", modulation: str = "bpsk") -> float:
    """The least Eb/N0 at which a binary code of a given rate can be free of errors on `awgn`.

    Parameters
    ----------
    rate : float
        The code rate k/n, from 1e-6 to 1.
    decisions : str, default "soft"
        "soft" or "hard". Hard decisions need BPSK or QPSK.
    modulation : str, default "bpsk"
        Any modulation that `awgn` takes, such as "8psk" or "16qam".

    Returns
    -------
    float
        Eb/N0 in dB; infinite at rate 1.

    Raises
    ------
    InputError
        If an argument is not one of those described.

    Examples
    --------
    >>> round(shannon_limit(1 / 2), 3), round(shannon_limit(1 / 2, "hard"), 2), shannon_limit(1)
    (0.187, 1.77, inf)
    >>> round(shannon_limit(1 / 2, modulation="16qam"), 1)
    2.1
    """
    rate = to_python_scalar(rate)  # type: ignore[assignment]
    if not isinstance(rate, Real) or not 1e-6 <= float(rate) <= 1:
        raise InputError(f"rate must be from 1e-6 to 1, got {quoted(rate)}")
    if decisions not in ("soft", "hard"):
        raise InputError(f"decisions must be 'soft' or 'hard', got {quoted(decisions)}")
    channel = channels.CHANNELS.build("awgn:ebn0_db=0", {"decisions": decisions, "modulation": modulation})
    model = model_of(channel)
    if model.capacity(codes.code("uncoded")) is None:
        raise InputError(f"the limit of {modulation} is known only with soft decisions")
    limit = model.shannon_limit(float(rate))
    return math.inf if limit is None else limit


def limit_for_target(channel: Channel, code: Code, metric: Metric, target: float) -> float:
    """The Eb/N0, in dB, that a long code of this code's rate needs for an error rate; infinite if it is not known.

    Where a bit error rate p is allowed, the channel need carry only 1 - H(p) bits per message bit (the rate-distortion
    bound). Where each block meets a single fade, it is lost if that fade is too deep (the outage limit).
    """
    model = model_of(channel)
    if model.has_few_fades(code.n):
        outage_limit = model.outage_limit(code, target) if metric == "bler" else None
        return math.inf if outage_limit is None else outage_limit
    rate_distortion = 1 - float(binary_entropy(target)) if metric == "ber" and code.rate < 1 else 1.0
    limit = model.shannon_limit(code.rate * rate_distortion)
    return math.inf if limit is None else limit + 10 * math.log10(rate_distortion)
