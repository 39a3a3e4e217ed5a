"""The types of a case's values: what each accepts besides its plain form, and what it refuses."""

import re
from collections.abc import Sequence
from contextlib import suppress
from numbers import Real as RealNumber
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
)

from spod_fenicsx.case.affine import affine_expression, parameters_in
from spod_fenicsx.case.expression import COORDINATES, Expression
from spod_fenicsx.case.text import brief, suggest
from spod_fenicsx.errors import InputError

FREE = "free"  # in place of a component's boundary value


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


def _constant(value: Any) -> Any:
    """The value of text such as "1/7500" or "2*pi". Other text is left for the check of the number to refuse."""
    if isinstance(value, str):
        with suppress(InputError):
            return float(Expression(value, ())())
    return _refuse_boolean(value)


def _as_tuple(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def _formula(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | RealNumber):
        raise ValueError(f'{brief(value)} is not an expression. Write a number, or text like "4*y*(1 - y)".')
    return str(value).strip()


def _in_variables(*variables: str) -> AfterValidator:
    return AfterValidator(lambda text: Expression(text, variables).text)


def _free_or_formula(text: str) -> str:
    return FREE if text.lower() == FREE else Expression(text, COORDINATES).text


def _number_or_affine(value: Any, number: ValidatorFunctionWrapHandler) -> Any:
    is_formula = isinstance(value, str) and "mu" in value.lower()
    if is_formula and not parameters_in(value):
        raise ValueError(f"{brief(value)} names no parameter. They are mu1, mu2, ...")
    return affine_expression(value.strip()).text if is_formula else number(value)


def _name(text: str) -> str:
    if not re.fullmatch(r"[^\W\d][\w-]{0,63}", text):
        raise ValueError(f"{brief(text)} is not a name. Use up to 64 letters, digits, _ and -, a letter first.")
    return text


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
Constant = BeforeValidator(_constant)
NotEmpty = Field(min_length=1)

Real = Annotated[float, Constant]
PositiveReal = Annotated[float, Field(gt=0), Constant]
NonNegativeReal = Annotated[float, Field(ge=0), Constant]
Fraction = Annotated[float, Field(gt=0, lt=1), Constant]
Count = Annotated[int, Field(ge=0, lt=2**63), NotBoolean]
PositiveCount = Annotated[int, Field(gt=0, lt=2**63), NotBoolean]
Bounds = Annotated[tuple[Real, ...], NotEmpty, LoneValue]
OptionText = Annotated[str, BeforeValidator(_option_text)]
Group = Annotated[str | int, BeforeValidator(_group)]
Groups = Annotated[tuple[Group, ...], NotEmpty, LoneValue]
Name = Annotated[str, AfterValidator(_name)]
Vector = Annotated[tuple[Real, ...], NotEmpty, LoneValue]
# A positive number, or the text of an expression that is affine in mu1, mu2, ...
Coefficient = Annotated[PositiveReal, WrapValidator(_number_or_affine), PlainSerializer(lambda value: value)]

# One expression for a scalar state, or one for each component. A lone one becomes a 1-tuple.
_Formula = Annotated[str, BeforeValidator(_formula)]
Formula = Annotated[_Formula, _in_variables(*COORDINATES)]
Profile = Annotated[tuple[Formula, ...], NotEmpty, LoneValue]
PartialProfile = Annotated[tuple[Annotated[_Formula, AfterValidator(_free_or_formula)], ...], NotEmpty, LoneValue]
_AffineFormula = Annotated[_Formula, AfterValidator(lambda text: affine_expression(text, COORDINATES).text)]
AffineProfile = Annotated[tuple[_AffineFormula, ...], NotEmpty, LoneValue]
ModeProfile = Annotated[tuple[Annotated[_Formula, _in_variables(*COORDINATES, "k")], ...], NotEmpty, LoneValue]
