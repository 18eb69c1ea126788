"""What a result says of how its states were looked for."""

from typing import NamedTuple


class Account(NamedTuple):
    text: str
    in_doubt: bool = False  # whether a state could have been missed, in which case a summary shows the text


_INFECTS_ONCE = "Forces act in proportion on people who were never infected"
BELOW_THRESHOLD = Account(f"{_INFECTS_ONCE}, and R < 1, so there is no endemic state.")
SEPARABLE = Account(f"{_INFECTS_ONCE}, and mixing is separable, so there is at most one endemic state.")
NO_FORCE = Account("No force can act on the host, so there is no endemic state.")
NO_DISEASE = Account(
    "The sizes at which a generation replaces itself were sought from far below the typical one to far above."
)
ONE_NUMBER = Account("The force is one number, and was sampled from near zero to the greatest that it can be.")
NO_FOLD = Account("The states were followed from weak forces to the strongest, with no fold and no sign of others.")
NO_PROOF = Account(
    "The states were found by a search, which is not a proof: a pair of states that is not connected to these could "
    "have been missed.",
    in_doubt=True,
)
UNLIMITED = (
    "Nothing limits the growth of a large population without disease. Let a total lower its fertility or raise its "
    "mortality."
)
DRIVEN_EXTINCT = (
    "The disease can drive its host extinct: a small population that carries it dies out, although a healthy one "
    "grows. The verdict on the extinct state is for a few healthy newcomers."
)
MAY_DRIVE_EXTINCT = (
    "The disease can invade, and no endemic state was found, so it may drive its host extinct. The verdict on the "
    "extinct state is for a few healthy newcomers. `simulate` can show the outcome."
)
