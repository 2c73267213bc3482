from farlink.bus.work import Output, Task
from farlink.bus.worker import serve
from farlink.schemas.messages import Stage


def transmit(task: Task) -> Output:
    received, errors = task.link.transmit(task.wire(received=False), task.span)
    return Output(received, channel_errors=errors)


if __name__ == "__main__":
    serve("channel", Stage.CHANNEL, transmit)
