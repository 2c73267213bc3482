from farlink.bus.work import Output, Task
from farlink.bus.worker import serve
from farlink.schemas.messages import Stage


def decode(task: Task) -> Output:
    decoded, failed = task.link.decode(task.wire(received=True), task.span)
    # The original is used only now, for scoring: the decoder never sees it.
    tally = task.link.score(task.messages(), decoded, failed, task.span, task.batch.channel_errors)
    return Output(decoded, tally=tally)


if __name__ == "__main__":
    serve("decoder", Stage.DECODE, decode)
