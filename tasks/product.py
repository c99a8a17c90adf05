"""A finished cycle's files of the product."""

from cycleda.store.layout import product_folder
from cycleda.store.product import WrittenProduct, write_cycle
from cycleda.store.run import Cycle
from cycleda.tasks.base import step


@step
def write_product(cycle: Cycle) -> WrittenProduct:
    """Bring the cycle's files in the run's own product up to date."""
    assert cycle.experiment.product
    return write_cycle(cycle, cycle.experiment.product, product_folder(cycle.run))
