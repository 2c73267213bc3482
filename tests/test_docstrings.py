"""Every public docstring is held against its signature, in NumPy's style; and so is every field, option and route."""

import ast
import dataclasses
import inspect
import shlex
import types
import typing
from functools import cached_property

import docstring_parser
import farlink
import pydantic
import pytest
import typer
from farlink.cli import app
from farlink.settings import Settings
from farlink_services.gateway.app import create_app

from tests.support import ROOT

PUBLIC = {name: getattr(farlink, name) for name in farlink.__all__ if name != "chessboard"}
PUBLIC |= {f"chessboard.{name}": getattr(farlink.chessboard, name) for name in farlink.chessboard.__all__}
CLASSES = {name: each for name, each in PUBLIC.items() if inspect.isclass(each)}
MODELS = {name: each for name, each in CLASSES.items() if issubclass(each, pydantic.BaseModel)}
RECORDS = {name: each for name, each in CLASSES.items() if dataclasses.is_dataclass(each)}
COMMANDS = typer.main.get_command(app).commands


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("farlink")


def members(kinds):
    """The public members of public classes, each under the class that defines it."""
    return {
        f"{owner.__name__}.{name}": member
        for cls in CLASSES.values()
        for owner in filter(is_ours, cls.__mro__)
        for name, member in vars(owner).items()
        if isinstance(member, kinds)
        and not name.startswith(("_", "model_"))
        # An override without a docstring of its own keeps its base's contract.
        and (member.__doc__ or not any(hasattr(base, name) for base in owner.__bases__))
    }


FUNCTIONS = {name: each for name, each in PUBLIC.items() if inspect.isfunction(each)}
CONSTRUCTED = {name: each for name, each in CLASSES.items() if is_ours(each.__init__) and name not in MODELS | RECORDS}
CALLABLES = FUNCTIONS | CONSTRUCTED | members(types.FunctionType)


def parsed(thing):
    return docstring_parser.parse(inspect.getdoc(thing) or "", docstring_parser.DocstringStyle.NUMPYDOC)


def entries(thing, section):
    return {each.arg_name: each for each in parsed(thing).params if each.args[0] == section}


def parameters(thing):
    """Defaults by name. Keywords that a TypedDict lists are parameters too, whose defaults it does not show."""
    found = {}
    for name, each in inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters.items():
        if typing.get_origin(each.annotation) is typing.Unpack:
            found |= dict.fromkeys(typing.get_args(each.annotation)[0].__annotations__, ...)
        elif name != "self":
            found[name] = each.default
    return found


@pytest.mark.parametrize("name", CALLABLES)
def test_parameters_are_listed_with_their_types_and_defaults(name):
    documented, defaults = entries(CALLABLES[name], "param"), parameters(CALLABLES[name])
    assert parsed(CALLABLES[name]).short_description
    assert list(documented) == list(defaults)
    for parameter, default in defaults.items():
        entry = documented[parameter]
        assert entry.description and entry.type_name, parameter
        if default is inspect.Parameter.empty:
            assert not entry.is_optional, parameter
        else:
            assert entry.is_optional, parameter
            if default is not ... and isinstance(default, int | float | str):
                assert ast.literal_eval(entry.default) == default, parameter


@pytest.mark.parametrize("name", [name for name in CALLABLES if name not in CONSTRUCTED])
def test_what_is_returned_is_described(name):
    returns_something = inspect.signature(CALLABLES[name]).return_annotation is not None
    returned = parsed(CALLABLES[name]).returns
    assert bool(returned and returned.description) == returns_something


@pytest.mark.parametrize("name", [name for name, each in (FUNCTIONS | CONSTRUCTED).items()])
def test_functions_and_classes_have_an_example_and_name_real_exceptions(name):
    is_exception = inspect.isclass(PUBLIC[name]) and issubclass(PUBLIC[name], Exception)
    assert is_exception or ">>>" in PUBLIC[name].__doc__.partition("Examples\n")[2]
    for raised in parsed(PUBLIC[name]).raises:
        assert raised.description and (raised.type_name in CLASSES or raised.type_name in __builtins__)


def test_properties_are_described():
    assert [name for name, each in members((property, cached_property)).items() if not each.__doc__] == []


@pytest.mark.parametrize("name", RECORDS)
def test_a_dataclass_lists_its_attributes(name):
    public = [field.name for field in dataclasses.fields(RECORDS[name]) if not field.name.startswith("_")]
    assert list(entries(RECORDS[name], "attribute")) == public


def models_within(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel):
        yield annotation
        annotation = tuple[*(field.annotation for field in annotation.model_fields.values())]
    for each in typing.get_args(annotation):
        yield from models_within(each)


@pytest.mark.parametrize("name", MODELS)
def test_every_field_of_a_public_model_is_described(name):
    for model in models_within(MODELS[name]):
        assert model.__doc__, model
        assert [field for field, about in model.model_fields.items() if not about.description] == [], model


def test_the_openapi_page_describes_every_route_parameter_and_field():
    api = create_app(Settings(redis_url="unix:///nowhere")).openapi()
    missing = []
    for path, methods in api["paths"].items():
        for route in methods.values():
            missing += [path] * ("description" not in route)
            missing += [f"{path} {each['name']}" for each in route.get("parameters", []) if "description" not in each]
    for name, schema in api["components"]["schemas"].items():
        missing += [f"{name}.{key}" for key, each in schema.get("properties", {}).items() if "description" not in each]
    assert missing == []


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_help_describes_its_options_and_has_an_example_that_parses(name):
    command = COMMANDS[name]
    assert [each.name for each in command.params if not each.help] == []
    lines = command.get_help(command.make_context(name, [], resilient_parsing=True)).replace("\\\n", "").splitlines()
    examples = [line for line in map(str.strip, lines) if line.startswith(f"farlink {name}")]
    assert examples
    for example in examples:
        assert command.make_context(name, shlex.split(example)[2:]).args == []


def test_every_module_says_what_it_is_for():
    sources = [*(ROOT / "shared").rglob("*.py"), *(ROOT / "services").rglob("*.py")]
    assert [str(path) for path in sources if not ast.get_docstring(ast.parse(path.read_text()))] == []
