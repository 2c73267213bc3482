"""The decoder's RQ job function."""

from farlink.bus.jobs import stage_job
from farlink.bus.work import Output, Task
from farlink.schemas.messages import Stage


@stage_job(Stage.DECODE)
def decode(task: Task) -> Output:
    """Decode a batch of received words, and count its errors."""
    decoded, failed = task.link.decode(task.wire, task.span)
    # The original is used only now, for scoring: the decoder never sees it.
    tally = task.link.score(task.messages(), decoded, failed, task.span, task.channel_errors)
    return Output(decoded, tally=tally)
