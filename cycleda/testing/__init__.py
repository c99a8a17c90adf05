"""The contracts of models, readers, operators and filters, which cycleda's own pass too. They need no test framework.

Each raises an AssertionError that says which promise was broken.
"""

from cycleda.testing.filters import check_filter
from cycleda.testing.methods import check_method
from cycleda.testing.models import check_linearized, check_model
from cycleda.testing.operators import check_operator
from cycleda.testing.readers import check_reader

__all__ = ["check_filter", "check_linearized", "check_method", "check_model", "check_operator", "check_reader"]
