"""pandapower nets. pandapower itself turns elements and switches into branches and buses."""

from jaxopf.io.cases.pandapower.convert import grid_from_net
from jaxopf.io.cases.pandapower.json_file import net_from_json

__all__ = ["grid_from_net", "net_from_json"]
