from farlink.bus.work import Output, Task
from farlink.bus.worker import serve
from farlink.schemas.messages import Stage


def encode(task: Task) -> Output:
    return Output(task.link.encode(task.messages(), task.span))


if __name__ == "__main__":
    serve("encoder", Stage.ENCODE, encode)
