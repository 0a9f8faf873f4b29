"""The mathematics: host arithmetic on scalars, and calls to an engine. No method knows which engine."""

from .car import car
from .conjugate import cg, cr
from .minares import minares
from .minres import minres, minres_qlp
from .run import Method

LANCZOS_METHODS: dict[str, Method] = {"minares": minares, "minres": minres, "minres_qlp": minres_qlp}
METHODS: dict[str, Method] = {**LANCZOS_METHODS, "car": car, "cr": cr, "cg": cg}
