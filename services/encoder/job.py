"""The encoder's RQ job function."""

from farlink.bus.jobs import stage_job
from farlink.bus.work import Output, Task
from farlink.schemas.messages import Stage


@stage_job(Stage.ENCODE)
def encode(task: Task) -> Output:
    """Encode a batch of messages."""
    return Output(task.link.encode(task.messages(), task.span))
