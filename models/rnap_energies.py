"""A stand-in for the sequences and the energies of the RNA polymerase model, which Holck (2018) omits.

The sequences are invented. The energies are published nearest-neighbour values, but the way in which they
enter the forces, and their scales, are ours: chosen so that the yields spread well between 0 and 1.
"""

import numpy as np

# Coding strands from 5' to 3', with 20% to 80% of G and C. Each begins with one nucleotide in place.
SEQUENCES = (
    "GGTCGGTGTCAAGGCCGTTTT",
    "CTTCTAGTGATACGTACAGAT",
    "CTTTAACAGACAATTGTTTAT",
    "AGTTAACATGTTTTCAAACCG",
    "TGTTGCCCGTGCGGAACTCCC",
    "CGTTCGCTGGCCCGACGTGGA",
    "CATGTTCTAGACAGAGTGTCA",
    "ATAGACAGGGAAAGAAGTTAT",
    "AGTCCTAGCTCAGATTATGCT",
    "CCGAACGAGGGCAATCCTGTA",
    "TACGTATATTAAGTTGATAGC",
    "CCAGGCGGAGTACGCGCGGAC",
    "GTGGCCTGGCCGCGCTCTCGC",
    "GCGCCCTGCTTAATATGGTCT",
    "TGAAATAAAGTGAGATGTTAT",
    "ACACACGCCGCGCGTAGTCCC",
    "TTGCGGTGCGCGCATTCGGAA",
    "AGGCCCGTGATCGCTCGGCGG",
    "CTAGTCGCCTCGTCCCTATCA",
    "AAAGAGATATTATGCGTTAGT",
    "CCCCCCCGGAGAGGCGATCAA",
    "CAGCAGATGGTCAAGAGAGAG",
    "CCGCGGTCACAAAATTATATC",
    "TCTTTCTCGCAGGGACATTCA",
    "AACAAGCGGAGAGCCCGGAGC",
    "TAAATTGGAATTTCTTATGTA",
    "ATCTCAAATTATCCTAAACGA",
    "GAGACAGCCGTCCCCTGATCT",
    "TAGCTTTGAGTTCACGAAGGC",
    "TTTAAGAACCAAAAGGTGGTC",
)

# Enthalpy in kcal/mol and entropy in cal/(mol K). A row is the 5' base and a column the 3' base.
_BASES = "ACGT"
_DUPLEX = (  # DNA/DNA: SantaLucia (1998)
    ((-7.9, -22.2), (-8.4, -22.4), (-7.8, -21.0), (-7.2, -20.4)),
    ((-8.5, -22.7), (-8.0, -19.9), (-10.6, -27.2), (-7.8, -21.0)),
    ((-8.2, -22.2), (-9.8, -24.4), (-8.0, -19.9), (-8.4, -22.4)),
    ((-7.2, -21.3), (-8.2, -22.2), (-8.5, -22.7), (-7.9, -22.2)),
)
_HYBRID = (  # RNA/DNA, by the bases of the RNA: Sugimoto et al. (1995)
    ((-7.8, -21.9), (-5.9, -12.3), (-9.1, -23.5), (-8.3, -23.9)),
    ((-9.0, -26.1), (-9.3, -23.2), (-16.3, -47.1), (-7.0, -19.7)),
    ((-5.5, -13.5), (-8.0, -17.1), (-12.8, -31.9), (-7.8, -21.6)),
    ((-7.8, -23.2), (-8.6, -22.9), (-10.4, -28.4), (-11.5, -36.4)),
)
_KELVIN = 310.15
_HYBRID_STACKS = 8  # between its nine base pairs
_CATALYSIS_SCALE, _OPENING_SCALE, _STABILITY_SCALE = 12.0, 0.4, 0.1  # force for each kcal/mol


def _binding_energies(table: tuple) -> np.ndarray:
    """Return minus the free energy of each stack at 37 °C, in kcal/mol."""
    return np.array(table) @ [-1, _KELVIN / 1000]


def coefficients(sequence: str) -> np.ndarray:
    """Return a row for each move along the sequence, with the sizes of the thesis's functions f1 to f3.

    f1 is the mean energy of the hybrid stacks that end in the latest nucleotide, f2 the energy of the DNA
    stack that is being opened, and f3 that of all stacks in the hybrid so far.
    """
    bases = np.array([_BASES.index(base) for base in sequence])
    stacks, hybrid = (bases[:-1], bases[1:]), _binding_energies(_HYBRID)
    formed = hybrid[stacks]
    held = [formed[max(move - _HYBRID_STACKS, 0) : move].sum() for move in range(len(formed))]
    energies = np.c_[hybrid.mean(axis=0)[bases[:-1]], _binding_energies(_DUPLEX)[stacks], held]
    return energies * [_CATALYSIS_SCALE, _OPENING_SCALE, _STABILITY_SCALE]
