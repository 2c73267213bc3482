"""Every channel that a spec can name."""

from farlink.channels import awgn, budget, burst, erasure, modulated, symmetric
from farlink.channels.base import Channel
from farlink.specs import Registry

CHANNELS: Registry[Channel] = Registry(
    Channel,
    [
        symmetric.BSC,
        symmetric.QSC,
        awgn.AWGN,
        modulated.FADING,
        erasure.ERASURE,
        burst.BURST,
        budget.BUDGET,
    ],
)


def channel(spec: str | Channel) -> Channel:
    """The channel that a spec names. A `Channel` is passed through.

    >>> channel("AWGN: ebn0_db = 3.0")
    farlink.channel('awgn:ebn0_db=3')
    """
    return spec if isinstance(spec, Channel) else CHANNELS.build(spec)
