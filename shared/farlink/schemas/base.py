"""The base of the models that users get back as results, and may pickle."""

from typing import Any

from pydantic import BaseModel


class ResultModel(BaseModel):
    """A model whose pickles from an earlier release gain the defaults of the fields that were added since."""

    def __setstate__(self, state: dict[Any, Any]) -> None:
        stored = state["__dict__"]
        values = {
            name: stored[name] if name in stored else field.get_default(call_default_factory=True)
            for name, field in type(self).model_fields.items()
        }
        super().__setstate__(state | {"__dict__": values | stored})
