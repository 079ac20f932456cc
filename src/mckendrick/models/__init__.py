"""Published models, as plain definitions. docs/models.md gives their equations and sources."""

from .hiv import hiv
from .sei import sei
from .seis import seis
from .sveir import sveir, sveir_counts
from .varicella import varicella

__all__ = ["hiv", "sei", "seis", "sveir", "sveir_counts", "varicella"]
