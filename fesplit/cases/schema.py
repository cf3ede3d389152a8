"""The keys of a case file; docs/case-files.md explains them."""

from typing import Annotated, Any, Literal

from pydantic import AliasChoices, BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

from fesplit.errors import unknown

FORMAT = 1


def _folded(value: Any) -> Any:
    return (
        value.strip().lower().replace("_", "-").replace(" ", "-")
        if isinstance(value, str)
        else value
    )


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _expression(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"expected a number, or an expression in quotes, not {value!r}")
    return value


def _tensor(value: Any, rank: int = 2) -> Any:
    return (
        [_tensor(item, rank - 1) for item in value]
        if isinstance(value, list) and rank
        else _expression(value)
    )


def _value(value: Any) -> Any:
    return (
        {key: _tensor(item) for key, item in value.items()}
        if isinstance(value, dict)
        else _tensor(value)
    )


def _initial(value: Any) -> Any:
    if not isinstance(value, dict) or not value.keys() & {"from", "field"}:
        return _value(value)
    if stray := value.keys() - {"from", "field"}:
        raise ValueError(str(unknown("key", min(stray), ["from", "field"])).rstrip("."))
    if not all(
        isinstance(value.get(key, default), str) for key, default in (("from", 0), ("field", ""))
    ):
        raise ValueError('expected the folder of an earlier run, as in { from = "results/first" }')
    return Earlier.model_validate(value)


def _integer(value: Any) -> Any:
    if isinstance(value, bool) or (isinstance(value, str) and "," in value):
        raise ValueError(f"expected a whole number, without a decimal comma, not {value!r}")
    return value


def _key(description: str, default: Any = None, **rules: Any) -> Any:
    """Declare a key; editors show its description."""
    return Field(default, description=description, **rules)


type _Plain = int | float | str
type _Tensor = _Plain | list[_Plain | list[_Plain]]
type _ByRegion = _Tensor | dict[str, _Tensor]
_Folded = BeforeValidator(_folded)
Scalar = Annotated[int | float | str, BeforeValidator(_expression)]
Value = Annotated[Any, PlainValidator(_value, json_schema_input_type=_ByRegion)]
Integer = Annotated[int, BeforeValidator(_integer)]
_Listed = BeforeValidator(_listed, json_schema_input_type=_Plain | list[_Plain])
Scalars = Annotated[list[Scalar] | None, _Listed]


class Table(BaseModel):
    """A table that takes no keys but its own."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class MeshTable(Table):
    """A mesh file, or a built-in shape."""

    file: str | None = _key("The mesh file, relative to the case file")
    cell_tags: str | None = _key("A separate file of cell tags")
    facet_tags: str | None = _key("A separate file of facet tags")
    shape: Annotated[Literal["interval", "rectangle", "box"] | None, _Folded] = _key(
        "In place of a file"
    )
    cells: Annotated[
        list[Value] | None, BeforeValidator(_listed, json_schema_input_type=_Tensor)
    ] = _key("The number of cells in each direction, or in each of its stretches")
    bounds: list[list[Scalar]] | None = _key(
        "The ends of each direction's stretches; by default [0, 1]"
    )
    refine: Integer = _key("How often to halve the cells", 0, ge=0, le=30)
    cell: Annotated[
        Literal["triangle", "quadrilateral", "tetrahedron", "hexahedron"] | None, _Folded
    ] = _key("The kind of cell")


class ModelTable(Table):
    """What holds for all fields."""

    axisymmetric: bool = _key("Whether x is the radius and y the axis", False)
    spherical: bool = _key("Whether x is the radius of a sphere, in 1D", False)
    seed: Integer = _key("That of random()", 0)
    lumped: bool = _key("Whether to lump the mass", False)
    right_inverse: Annotated[Literal["orthogonal", "harmonic"], _Folded] = _key(
        "How a constraint's force spreads", "orthogonal"
    )


class DataTable(Table):
    """Measured data, as a function that is linear between its rows."""

    file: str | None = _key("A CSV file, relative to the case file")
    columns: list[int | str] | None = _key(
        "Two headings, or numbers from 1; a fit takes a third for standard deviations"
    )
    decimal: Literal[".", ","] | None = _key("The decimal mark, if the file leaves it open")
    points: list[list[Scalar]] | None = _key("In place of a file: pairs [argument, value]")


class Earlier(Table):
    """The last state of an earlier run."""

    origin: str = _key("The folder of its results", ..., alias="from")
    field: str | None = _key("The field's name there")


class Placed(Table):
    """The keys that name a part of the mesh."""

    on: Scalars = _key("Groups of the mesh, by name or number")
    where: Scalar | None = _key("In place of `on`: a condition on x, y and z")
    dimension: Integer | None = _key("Chooses among groups that share a name or number")


class FieldTable(Placed):
    """density (u' + advection·∇u) − div(diffusion ∇u) + div(flux) = linear + reaction + source"""

    degree: Integer = _key("That of the Lagrange element", 1, ge=1, le=8)
    vector: bool = _key("Whether it has a component for each direction", False)
    lumped_unknown: bool = _key("Whether it is one number for the whole mesh", False)
    density: Value = _key("It may depend on fields and time; 0 makes the field algebraic", 1)
    storage: Value = _key("A stored quantity, whose time derivative replaces density · u'")
    diffusion: Value = _key("A scalar or a matrix, which may contain fields", 0)
    advection: Value = _key("A velocity, which may be a field")
    stabilised: bool = _key(
        "Whether to stabilise convection and buoyancy",
        False,
        validation_alias=AliasChoices("stabilised", "stabilized"),
    )
    flux: Value = _key("A vector; for a vector field, a matrix with a row for each component")
    linear: dict[str, Value] = _key("The factor of each field", {})
    reaction: Value = _key("An expression of the fields", 0)
    source: Value = _key("It may contain fields and their gradients", 0)
    initial: Annotated[
        Any, PlainValidator(_initial, json_schema_input_type=Earlier | _ByRegion)
    ] = _key("An expression, or { from = FOLDER }", 0)


class BoundaryTable(Placed):
    """Prescribes (diffusion ∇u − flux) · n, less the pressure."""

    field: str | None = _key("Needed if there are several")
    influx: Value = _key("What enters a scalar field through a unit of area")
    traction: Value = _key("The force on a unit of area, for a vector field")
    origin: str | None = _key("The field that loses what this one gains", alias="from")


class ConstraintTable(Placed):
    """A constraint, whose multiplier takes its name."""

    type: Annotated[
        Literal[
            "dirichlet",
            "integral",
            "subset",
            "divergence",
            "periodic",
            "coupling",
            "slip",
            "bounds",
        ],
        _Folded,
    ] = _key("Its kind", ...)
    field: str | None = _key("Needed if there are several")
    value: Value = _key('For an integral, "initial" keeps the initial value', 0)
    weight: Value = _key('That of an integral; "normal" gives a flow rate', 1)
    component: Integer | None = _key("One component of a vector, counted from 0")
    priority: Integer = _key("Which prescribed value wins a shared node", 0)
    directions: Annotated[list[str] | None, _Listed] = _key('The periodic ones, such as "xy"')
    to: str | None = _key("The other field of a coupling")
    offset: Value = _key("The difference that a coupling keeps", 0)
    lower: Value = _key("The lower limit of bounds")
    upper: Value = _key("The upper one")


class SourceTable(Table):
    """A source at one point."""

    field: str | None = _key("Needed if there are several")
    at: Annotated[list[Scalar], _Listed] = _key("The point, which may move with t", ...)
    rate: Value = _key("The amount in a unit of time", ...)


class TimeTable(Table):
    """The interval and the method."""

    end: Scalar = _key('The end time, or "steady"', ...)
    start: Scalar = _key("The start time", 0)
    step: Scalar | None = _key("The longest step, in place of a tolerance")
    max_step: Scalar | None = _key("The longest step under a tolerance")
    tolerance: Scalar | None = _key("The relative error to aim for; by default 1e-4")
    absolute_tolerance: dict[str, Scalar] | Scalar | None = _key("The error to aim for near zero")
    reaction_tolerance: Scalar | None = _key("That of the pointwise ODEs")
    stops: Annotated[list[Scalar], _Listed] = _key("Further times for steps to end on", [])
    steady: Scalar | None = _key("Ends the run once the fields change more slowly than this")
    scheme: Annotated[
        Literal["multistep", "lie", "lie-reversed", "strang", "strang-reversed"] | None, _Folded
    ] = _key("The stepper")
    order: Integer | None = _key("The highest order of the multistep stepper")
    correction: Annotated[
        Literal["auto", "none", "state", "constraint", "lift", "flow"] | None, _Folded
    ] = _key("That of a splitting")
    linear: Annotated[Literal["euler", "sdirk2", "crank-nicolson", "exact"] | None, _Folded] = _key(
        "The linear flow of a splitting"
    )
    solver: Annotated[Literal["auto", "direct", "iterative"], _Folded] = _key(
        "The kind of linear solver", "auto"
    )


class MonitorTable(Placed):
    """A number, or a profile, to record."""

    integral: Scalar | None = _key("An expression to integrate")
    value: Scalar | None = _key("An expression to take `at` a point or `along` a line, or a number")
    maximum: Scalar | None = _key("An expression whose largest nodal value to take")
    minimum: Scalar | None = _key("An expression whose smallest nodal value to take")
    force: str | None = _key("A constraint whose nodal forces to sum")
    component: Integer | None = _key("That of a force, counted from 0")
    at: Scalars = _key("A point")
    along: list[Annotated[list[Scalar], _Listed]] | None = _key("The ends of a line")
    points: Integer = _key("The number of samples along it", 101)
    stop_at: Scalar | None = _key("Ends the run where the monitor crosses this level")


class OutputTable(Table):
    """What is written, and when."""

    every: Scalar | None = _key("The time between reported states")
    checkpoint_every: Scalar | None = _key("The time between checkpoints")
    format: Annotated[Literal["pvd", "vtkhdf", "vtx"], _Folded] = _key(
        "That of the time series", "pvd"
    )


class FitTable(Table):
    """What `fesplit fit` adjusts, and to what."""

    parameters: Annotated[list[str], _Listed] = _key("They start from [parameters]", ...)
    data: dict[str, str] = _key("For each monitor, the table of its readings", ...)


class CaseFile(Table):
    """A fesplit case."""

    version: Integer = _key("That of the format", FORMAT)
    parameters: dict[str, Scalar] = _key("Named numbers", {})
    definitions: dict[str, Value] = _key("Named expressions", {})
    tables: dict[str, DataTable] = {}
    mesh: MeshTable
    model: ModelTable = Field(default_factory=ModelTable)
    fields: Annotated[dict[str, FieldTable], Field(min_length=1)]
    boundaries: dict[str, BoundaryTable] = {}
    constraints: dict[str, ConstraintTable] = {}
    sources: dict[str, SourceTable] = {}
    time: TimeTable
    monitors: dict[str, MonitorTable] = {}
    output: OutputTable = Field(default_factory=OutputTable)
    fit: FitTable | None = None
    petsc_options: dict[str, bool | int | float | str] = _key("Without the prefix fesplit_", {})
