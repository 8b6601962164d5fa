"""Tables as solvers print them, from numbers that the tests know."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Layout:
    """`row` prints a key and two values, of which `value` reads the second. `turn` separates pages."""

    after: str
    value: str
    head: str
    row: Callable[[int, float, float], str]
    foot: str = ""
    turn: str | None = None

    def lines(self, rows, page=4):
        """The lines, and which of them are rows."""
        lines, places = self.head.format(page=1).splitlines(keepends=True), []
        for i, row in enumerate(rows):
            if self.turn and i and i % page == 0:
                lines += [line + "\n" for line in self.turn.format(page=i // page + 1).split("\n")[:-1]]
            places.append(len(lines))
            lines.append(self.row(*row) + "\n")
        foot = self.foot.format(a=sum(row[1] for row in rows), b=sum(row[2] for row in rows))
        return lines + foot.splitlines(keepends=True), places


NASTRAN = (
    "1    BRACKET, 2 BOLTS            DECEMBER   1, 2026  NASTRAN  6/ 1/20   PAGE {page:5}\n\n"
    "0                                                    SUBCASE 1\n \n"
    "                    D I S P L A C E M E N T   V E C T O R\n \n"
    "      POINT ID.   TYPE          T1             T2\n"
)
NGSPICE = "Index   time            v(a)            v(out)\n" + "-" * 60 + "\n"


def nastran_real(value):
    return f"{value:15.6E}" if value else "   0.0         "


def three_digits(value):
    mantissa, exponent = f"{value:.5E}".split("E")
    return f"{mantissa}E{int(exponent):+04d}".rjust(12)


def short_exponent(value):
    mantissa, exponent = f"{value:.4E}".split("E")
    return f"{mantissa}{int(exponent):+d}"


FRD = (
    "  100CL  101 1.000000000           8                     0    1           1\n -4  DISP        3    1\n"
    " -5  D1          1    2    1    0\n -5  D2          1    2    2    0\n -5  ALL         1    2    0    0    1ALL\n"
)
FRD_FOOT = " -3\n    1PSTEP  2  1\n -4  FORC  2  1\n -5  F1  1  2  1  0\n -1      9999 9.00000E+09 9.00000E+09\n -3\n"

LAYOUTS = {
    "calculix": Layout(
        "displacements",
        "c3",
        "\n displacements (vx,vy) for set A and time  0.1000000E+01\n\n",
        lambda k, a, b: f"{k:10}{a:14.6E}{b:14.6E}" + " L" * (k % 3 == 1),
        "\n forces (fx,fy) for set B and time  0.1000000E+01\n\n      9999  9.000000E+09  9.000000E+09\n",
    ),
    "shell": Layout(
        "stresses",
        "c4",
        "\n stresses (elem, integ.pnt.,sxx,syy) for set ALL and time  0.1000000E+01\n\n",
        lambda k, a, b: f"{k // 2:10}{k % 2 + 1:4}{a:14.6E}{b:14.6E} _shell_{k // 2:010}   ",
    ),
    "frd": Layout("-4  DISP", "c4", FRD, lambda k, a, b: f" -1{k:10}{a:12.5E}{b:12.5E}", FRD_FOOT),
    "frd from windows": Layout(
        "-4  DISP", "c4", FRD, lambda k, a, b: f" -1{k:10}{three_digits(a)}{three_digits(b)}", FRD_FOOT
    ),
    "ngspice": Layout(
        "Index",
        "c4",
        "Transient Analysis  Fri Dec 25 05:33:05  2026\n" + "-" * 60 + "\n" + NGSPICE,
        lambda k, a, b: f"{k}\t{k * 1e-6:e}\t{a:e}\t{b:e}\t",
        "\n\nTotal analysis time (seconds) = 0.005\n",
        "\f\n" + NGSPICE,
    ),
    "nastran": Layout(
        "D I S P L A C E M E N T",
        "c4",
        NASTRAN,
        lambda k, a, b: f"{k:14}      G   {nastran_real(a)}{nastran_real(b)}",
        NASTRAN.format(page=99).replace("D I S P L A C E M E N T", "L O A D")
        + "          9999      G      9.0E+09   9.0E+09\n",
        NASTRAN,
    ),
    "short exponents": Layout(
        "RESULTS", "c3", "RESULTS\n", lambda k, a, b: f"{k:8} {short_exponent(a)} {short_exponent(b)}"
    ),
    "abaqus": Layout(
        "PRINTED FOR ALL NODES",
        "c3",
        "   THE FOLLOWING TABLE IS PRINTED FOR ALL NODES\n  \n       NODE FOOT-   U1       U2\n            NOTE\n  \n",
        lambda k, a, b: f"{k:10}     {a:12.4E}{b:12.4E}",
        "\n MAXIMUM         9.0000E+09  9.0000E+09\n AT NODE                12          12\n",
    ),
    "openfoam": Layout(
        "# Time",
        "c6",
        "# Forces\n# CofR : (0 0 0)\n# Time forces\n",
        lambda k, a, b: f"{k / 4:g}\t(({a:e} 0 0) (0 {b:e} 0))",
    ),
    "opensees": Layout("", "c3", "", lambda k, a, b: f"{k / 100:g} {a:g} {b:g}"),
    "members": Layout(
        "MEMBER FORCES",
        "c3",
        "MEMBER FORCES\n name      length     force\n           [m]        [kN]\n",
        lambda k, a, b: f" bar{k:<5}{a:12.4f}{b:12.4f}",
        " TOTAL   {a:12.4f}{b:12.4f}\n\nREACTIONS\n 1 9e9 9e9\n",
    ),
}
