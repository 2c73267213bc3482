"""The search for perfect codes: parameters that meet the Hamming (sphere-packing) bound with equality."""

from numbers import Integral

from farlink.errors import InputError, quoted
from farlink.schemas.theory import PerfectKind, PerfectParameters

MAX_LENGTH = 3000
MAX_ALPHABET = 64


def perfect_codes(alphabet: int = 2, max_length: int = 100) -> list[PerfectParameters]:
    """List every length n and radius e at which Hamming spheres could fill the space exactly.

    The trivial cases, the whole space and a single word, are left out.

    Parameters
    ----------
    alphabet : int, default 2
        The number of symbols: a prime power, up to 64.
    max_length : int, default 100
        The greatest length to try, up to 3000.

    Returns
    -------
    list of PerfectParameters
        By length, each with the kind of code that has those parameters, or the reason that none does.

    Raises
    ------
    InputError
        If an argument is out of range, or `alphabet` is not a prime power.

    Examples
    --------
    >>> [(found.n, found.e, found.kind) for found in perfect_codes(3, 20)]
    [(4, 1, 'Hamming'), (11, 2, 'Golay'), (13, 1, 'Hamming')]
    """
    alphabet, max_length = _checked(alphabet, max_length)
    exponent_of = {alphabet**checks: checks for checks in range(max_length)}
    candidates = []
    for n in range(3, max_length + 1):
        shell = sphere = 1
        for e in range(1, (n - 1) // 2 + 1):
            shell = shell * (alphabet - 1) * (n - e + 1) // e
            sphere += shell
            if sphere in exponent_of:
                k = n - exponent_of[sphere]
                kind, reason = _identify(alphabet, n, k, e)
                candidates.append(PerfectParameters(alphabet=alphabet, n=n, k=k, e=e, kind=kind, reason=reason))
    return candidates


def _checked(alphabet: int, max_length: int) -> tuple[int, int]:
    if not isinstance(max_length, Integral) or not 1 <= max_length <= MAX_LENGTH:
        raise InputError(f"max_length must be a whole number from 1 to {MAX_LENGTH}, got {quoted(max_length)}")
    if not isinstance(alphabet, Integral) or not 2 <= alphabet <= MAX_ALPHABET:
        raise InputError(f"alphabet must be a whole number from 2 to {MAX_ALPHABET}, got {quoted(alphabet)}")
    alphabet = int(alphabet)  # NumPy's integers would overflow
    prime = next(factor for factor in range(2, alphabet + 1) if alphabet % factor == 0)
    if prime**alphabet % alphabet:
        raise InputError(
            f"alphabet must be the size of a finite field, a prime power such as 2, 3 or 4, got {alphabet}"
        )
    return alphabet, int(max_length)


def _identify(q: int, n: int, k: int, e: int) -> tuple[PerfectKind, str]:
    """The kind of perfect code with these parameters, or "impossible", and the reason."""
    if (q, n) == (2, 2 * e + 1):
        return "repetition", "the majority decides" + ("; also the shortest Hamming code" if e == 1 else "")
    if e == 1:
        return "Hamming", "every nonzero syndrome names one error"
    if (q, n, e) in ((2, 23, 3), (3, 11, 2)):
        return "Golay", f"golay-{n}-{k}"
    if (q, e) == (2, 2) and not golay_counting_solutions(n, n - k):
        reason = (
            f"no linear code: if r of the {n} single errors have a syndrome of odd weight, then "
            f"r + r({n} - r) must be 2^{n - k - 1}, and no r from 0 to {n} makes it so"
        )
        # Around a codeword, each word of weight 3 lies in one codeword of weight 5.
        if (n - 2) % 3:
            reason += f"; no code at all: {n - 2}/3 codewords of weight 5 would share any two positions"
        return "impossible", reason
    return "impossible", "by Tietäväinen's theorem (1973)"


def golay_counting_solutions(n: int, checks: int) -> list[int]:
    """Golay's test of a perfect linear binary code that corrects two errors.

    Half of all syndromes have odd weight. They come from the r single errors that have such a syndrome,
    and from the pairs with exactly one of those. Returns each r for which the counts agree.

    >>> golay_counting_solutions(5, 4), golay_counting_solutions(90, 12)
    ([2, 4], [])
    """
    return [r for r in range(n + 1) if r + r * (n - r) == 2 ** (checks - 1)]
