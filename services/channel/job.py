"""The channel's RQ job function."""

from farlink.bus.jobs import stage_job
from farlink.bus.work import Output, Task
from farlink.schemas.messages import Stage


@stage_job(Stage.CHANNEL)
def transmit(task: Task) -> Output:
    """Add the channel's noise to a batch of codewords."""
    received, errors = task.link.transmit(task.wire, task.span)
    return Output(received, channel_errors=errors)
