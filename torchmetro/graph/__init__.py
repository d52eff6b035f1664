"""Junction trees, separators and colourings. Nothing here is public."""

from .adjacency import edges_of as edges_of
from .colouring import colour as colour
from .cutting import cut as cut
from .elimination import Elimination as Elimination
from .elimination import stack as stack
from .planning import eliminate as eliminate
