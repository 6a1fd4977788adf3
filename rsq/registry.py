"""Named parts: a name picks a class, and the class's fields are the part's validated options."""

import difflib
import functools
import importlib
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, Generic, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, field_validator

from rsq.errors import InputError
from rsq.system.leniency import drop_error_filters

BUNDLED = "rsq.goal"  # it registers its parts as any other package would


class Options(BaseModel):
    """Validated, immutable settings. The docstring under a field is its description."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    @field_validator("*", mode="wrap")
    @classmethod
    def _keep_booleans_out_of_numbers(cls, given: Any, validate: Callable[[Any], Any]) -> Any:
        value = validate(given)
        both_lists = isinstance(given, list | tuple) and isinstance(value, list | tuple)
        for before, after in zip(given, value, strict=False) if both_lists else [(given, value)]:
            if isinstance(before, bool) and type(after) in (int, float):
                raise ValueError("should be a number, not true or false")
        return value


T = TypeVar("T", bound=Options)
Part = TypeVar("Part", bound=type)


class OptionError(InputError):
    """A bad option. `key` is its path within the options, and is empty if they are only wrong together."""

    def __init__(self, key: tuple[str, ...], cause: str) -> None:
        super().__init__(key, cause)
        self.key, self.cause = key, cause

    def __str__(self) -> str:
        return f"{'.'.join(self.key)}: {self.cause}" if self.key else self.cause


def suggest(word: str, choices: Iterable[str]) -> str:
    """The sentences that end a message about an unknown `word`: the nearest choice, if any is near, then all."""
    known = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    guess = f"Did you mean {known[nearest[0]]!r}? " if nearest else ""
    return f"{guess}Choices: {', '.join(known.values()) or 'none'}."


def validate(cls: type[T], values: Mapping[str, Any]) -> T:
    """An instance of `cls`, or an OptionError about the first bad value."""
    for key in values:
        if key not in cls.model_fields:
            raise OptionError((key,), f"unknown option. {suggest(key, cls.model_fields)}")
    try:
        return cls.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        # A union reports once for each of its members.
        causes = [each["msg"] for each in error.errors() if each["loc"][:1] == first["loc"][:1]]
        plain = (cause.removeprefix("Value error, ").removeprefix("Input ").split(", unable")[0] for cause in causes)
        cause = ", or ".join(dict.fromkeys(plain)).rstrip(".")
        if first["type"] == "missing":
            cause = "has no default, so give it a value"
        elif first["loc"]:
            cause += f" (got {first['input']!r:.80})"
        raise OptionError(tuple(map(str, first["loc"][:1])), f"{cause}.") from None


def import_user_module(name: str) -> ModuleType:
    """Import the module `name`, from the installed packages or else the working folder."""
    if name.endswith(".py") or not all(word.isidentifier() for word in name.split(".")):
        raise InputError(f"{name!r} is not a module name. Write it as you would after `import`, such as my_module.")
    folder = Path.cwd()
    # Last, so that a stray file never replaces a library; and for good, so that worker processes inherit it.
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(name)
        drop_error_filters()
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise InputError(f"No module {name!r} in {folder} or among the installed packages.") from None
        raise InputError(f"Importing {name!r} failed: {type(error).__name__}: {error}") from error
    local = folder / f"{name}.py"
    found = getattr(module, "__file__", None)
    if local.is_file() and not (found and local.resolve() == Path(found).resolve()):
        raise InputError(f"{local} is hidden by another module called {name!r}. Rename the file.")
    return module


class Registry(Generic[T]):
    """The parts of one `kind`, each a subclass of `base` that carries its name in the field `key`.

    `fallback` gives the class for a name that is not registered.
    """

    def __init__(
        self, kind: str, base: type[T], *, key: str = "name", fallback: Callable[[str], type[T]] | None = None
    ) -> None:
        self.kind, self.base, self.key, self.fallback = kind, base, key, fallback
        self.group = "rsq." + {"loss": "losses", "environment": "envs", "features": "features"}.get(kind, f"{kind}s")
        self._parts: dict[str, tuple[str, type[T]]] = {}  # by lower-case name

    def register(self, name: str) -> Callable[[Part], Part]:
        """Class decorator that makes the class available as `name`."""
        if not isinstance(name, str) or not name or ":" in name:
            raise InputError(f'Give the {self.kind} a name without a colon, as in @register("mine"), not {name!r}.')

        def add(cls: Any) -> Any:
            if not (isinstance(cls, type) and issubclass(cls, self.base)):
                raise InputError(f"The {self.kind} {name!r} must be a subclass of {_path(self.base)}.")
            # Compared by path, so that running a notebook cell again is no clash.
            _, taken = self._parts.get(name.lower(), (name, cls))
            if _path(taken) != _path(cls):
                raise InputError(f"The {self.kind} name {name!r} belongs to {_path(taken)}. Choose another.")
            self._parts[name.lower()] = name, cls
            return cls

        return add

    def resolve(self, name: str) -> tuple[str, type[T]]:
        """The proper spelling of `name`, which may be `module:name`, and its class."""
        importlib.import_module(BUNDLED)
        module, colon, short = name.rpartition(":")
        if colon and self.fallback:
            return name, self.fallback(name)
        if colon:
            import_user_module(module)
        if short.lower() not in self._parts:
            self._load_installed(short.lower())
        if short.lower() in self._parts:
            spelling, cls = self._parts[short.lower()]
            return module + colon + spelling, cls
        if self.fallback:
            return name, self.fallback(name)
        raise InputError(f"Unknown {self.kind} {name!r}. {suggest(short, self.names())}")

    def make(self, name: str, /, **options: Any) -> T:
        """The part `name` with these options."""
        name, cls = self.resolve(name)
        try:
            return validate(cls, {**options, self.key: name})
        except OptionError as error:
            raise InputError(f"{self.kind} {name!r}: {error}") from None

    def names(self) -> list[str]:
        """Every name, those of installed packages included, without importing them."""
        importlib.import_module(BUNDLED)
        installed = {lower: each.name for lower, each in self._entry_points().items()}
        return sorted((installed | {lower: name for lower, (name, _) in self._parts.items()}).values())

    def items(self) -> list[tuple[str, type[T]]]:
        """Every name with its class."""
        return [self.resolve(name) for name in self.names()]

    def _entry_points(self) -> dict[str, Any]:
        return {each.name.lower(): each for each in _installed(tuple(sys.path)).select(group=self.group)}

    def _load_installed(self, name: str) -> None:
        """An entry point names a class, or a module that registers one."""
        if not (entry_point := self._entry_points().get(name)):
            return
        try:
            loaded = entry_point.load()
        except Exception as error:
            raise InputError(
                f"The {self.kind} {entry_point.name!r} ({entry_point.value}) failed to load: "
                f"{type(error).__name__}: {error}. Repair or uninstall its package."
            ) from error
        if name not in self._parts:
            self.register(entry_point.name)(loaded)


def _path(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


@functools.lru_cache(1)
def _installed(module_path: tuple[str, ...]) -> Any:
    """The entry points of all packages on the `module_path`, which take 50 ms to read."""
    from importlib.metadata import entry_points

    return entry_points()
