"""The length of each type of ITCH 5.0 message. It stands apart so that recognition needs no numba."""

_BY_LETTER = {
    **{"A": 36, "F": 40, "E": 31, "C": 36, "X": 23, "D": 19, "U": 35, "P": 44, "Q": 40, "B": 19},
    **{"S": 12, "R": 39, "H": 25, "Y": 20, "L": 26, "V": 35, "W": 12, "K": 28, "J": 35, "h": 21},
    **{"I": 50, "N": 20, "O": 48},
}
LENGTHS = {ord(letter): length for letter, length in _BY_LETTER.items()}
