"""The types of a case's values: what each accepts besides its plain form, and what it refuses."""

from collections.abc import Sequence
from numbers import Real as RealNumber
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
)

from spod_fenicsx.case.expression import Expression
from spod_fenicsx.case.text import brief, suggest


def choose(value: Any, choices: Sequence[str]) -> str:
    """The choice that `value` spells, in any letter case and with any word separator."""
    word = "-".join(str(value).lower().replace("_", " ").replace("\N{EN DASH}", " ").split())
    if word not in choices:
        raise ValueError(f"{brief(value)} is not known. {suggest(word, choices)}")
    return word


def words_of(annotation: Any) -> tuple[str, ...]:
    """The words that a key of this type chooses from; none for other types."""
    return get_args(annotation) if get_origin(annotation) is Literal else ()


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _spell_choices(cls, value: Any, info: ValidationInfo) -> Any:
        words = words_of(cls.model_fields[str(info.field_name)].annotation)
        return choose(value, words) if words else value


def _refuse_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"write a number, not {str(value).lower()}.")
    return value


def _as_tuple(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def _formula(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | RealNumber):
        raise ValueError(f'{brief(value)} is not an expression. Write a number, or text like "4*y*(1 - y)".')
    return str(value).strip()


def _in_variables(*variables: str) -> AfterValidator:
    return AfterValidator(lambda text: Expression(text, variables).text)


def _group(value: Any) -> str | int:
    if isinstance(value, str) and value.strip():
        return value.strip()
    if type(value) in (int, float) and 0 <= value < 2**31 and value == int(value):
        return int(value)
    raise ValueError(f"{brief(value)} is not a group. Write its name, or its number from 0 up.")


def _option_text(value: Any) -> Any:
    return str(value).lower() if isinstance(value, int | float) else value


LoneValue = BeforeValidator(_as_tuple)
NotBoolean = BeforeValidator(_refuse_boolean)
NotEmpty = Field(min_length=1)

Real = Annotated[float, NotBoolean]
PositiveReal = Annotated[float, Field(gt=0), NotBoolean]
NonNegativeReal = Annotated[float, Field(ge=0), NotBoolean]
Fraction = Annotated[float, Field(gt=0, lt=1), NotBoolean]
Count = Annotated[int, Field(ge=0, lt=2**63), NotBoolean]
PositiveCount = Annotated[int, Field(gt=0, lt=2**63), NotBoolean]
Bounds = Annotated[tuple[Real, ...], NotEmpty, LoneValue]
OptionText = Annotated[str, BeforeValidator(_option_text)]
Group = Annotated[str | int, BeforeValidator(_group)]

# One expression for a scalar state, or one for each component. A lone one becomes a 1-tuple.
_Formula = Annotated[str, BeforeValidator(_formula)]
Profile = Annotated[tuple[Annotated[_Formula, _in_variables("x", "y")], ...], NotEmpty, LoneValue]
ModeProfile = Annotated[tuple[Annotated[_Formula, _in_variables("x", "y", "k")], ...], NotEmpty, LoneValue]
