"""Compare our decoders with published curves: `make validate`.

Each code runs with default settings through the real channel stage. The difference is between the Eb/N0
at which it meets a target and the Eb/N0 at which the published curve does.
"""

import json
import sys
from dataclasses import dataclass
from pathlib import Path

import farlink
import numpy as np
from farlink.reports import figures

PUBLISHED = json.loads(Path(__file__).with_name("curves.json").read_text())["curves"]
TOLERANCE_DB = 0.1
FIGURE = Path(__file__).parent.parent / "docs" / "images" / "validation.png"


@dataclass(frozen=True)
class Case:
    panel: str
    spec: str
    curve: str
    metric: str = "bler"
    target: float = 1e-2
    errors: int = 150

    def published(self) -> tuple[np.ndarray, np.ndarray]:
        points = PUBLISHED[self.curve]["points"]
        return np.array([[row[0], row[1 if self.metric == "bler" else 2]] for row in points]).T

    def published_db(self) -> float:
        dbs, rates = self.published()
        return float(np.interp(-np.log(self.target), -np.log(rates), dbs))


CASES = [
    # The published curve is of a stream; the tail of our 1024-bit block costs 0.025 dB.
    Case("Convolutional and concatenated", "conv", "conv-k7-stream-soft", "ber", 1e-3, errors=2000),
    # Their frame error rates are per word, so compare the bit error rate at about 1e-2 of words.
    Case("Convolutional and concatenated", "rs-conv:depth=1", "rs-conv-i1", "ber", 3e-4),
    Case("Convolutional and concatenated", "rs-conv:depth=5", "rs-conv-i5", "ber", 3e-4),
    Case("Reed-Solomon", "rs-255-223", "rs-255-223"),
    Case("Reed-Solomon", "rs-255-239", "rs-255-239"),
    *(Case("Turbo", f"turbo:k={k},rate=1/{r}", f"turbo-{k}-r1_{r}") for k in (1784, 8920) for r in (2, 3, 4, 6)),
    *(
        Case("AR4JA LDPC", f"ldpc:k={k},rate={rate}", f"ar4ja-{k}-r{rate.replace('/', '_')}")
        for k in (1024, 4096, 16384)
        for rate in ("1/2", "2/3", "4/5")
    ),
]


def measure(
    case: Case,
    options: str = "",
) -> tuple[farlink.Threshold, list[farlink.Point]]:
    points: list[farlink.Point] = []
    limits = {case.metric: case.target, "min_errors": case.errors, "max_seconds": 3600}
    (found,) = farlink.threshold(case.spec + options, **limits, progress=points.append).thresholds
    return found, points


def draw(measured: dict[Case, list[farlink.Point]]) -> None:
    figure = figures.new_figure(11, 9.5)
    panels = dict.fromkeys(case.panel for case in measured)
    for index, panel in enumerate(panels):
        axes = figures.tidy(figure.add_subplot(2, 2, index + 1, yscale="log", title=panel, xlabel="$E_b/N_0$ (dB)"))
        for number, case in enumerate(case for case in measured if case.panel == panel):
            style = {"color": figures.COLOURS[number % 7], "marker": figures.MARKERS[number % 8]}
            dbs, rates = case.published()
            shown = (rates > case.target / 100) & (rates < case.target * 60)
            axes.plot(dbs[shown], rates[shown], **style, fillstyle="none", linewidth=0.7, markersize=4)
            ours = [
                p
                for p in measured[case]
                if p.counts.block_errors >= 15 and getattr(p.counts, case.metric) < case.target * 60
            ]
            rate = np.array([getattr(p.counts, case.metric) for p in ours])
            bars = np.abs(np.array([getattr(p, f"{case.metric}_interval") for p in ours]).T - rate)
            axes.errorbar([p.ebn0_db for p in ours], rate, bars, **style, linestyle="", markersize=5, label=case.spec)
        axes.set(ylabel="Block error rate" if case.metric == "bler" else "Bit error rate")
        axes.legend(
            fontsize=8, ncols=2 if number > 2 else 1, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.16)
        )
    figure.suptitle("Filled: farlink, with 95% intervals. Open and joined: CCSDS 130.1-G-3; AFF3CT for Reed-Solomon.")
    figures.save(figure, FIGURE)


def main() -> int:
    measured, worst = {}, 0.0
    print(
        "| Code | Target | Published (dB) | Ours (dB) | Difference | `decoder=fast` loses |\n|---|---|---|---|---|---|"
    )
    for case in CASES:
        found, measured[case] = measure(case)
        difference, (low, high) = found.ebn0_db - case.published_db(), found.ebn0_interval
        worst = max(worst, abs(difference))
        loss = ""
        if "decoder" in farlink.code(case.spec).options:
            loss = f"{measure(case, ',decoder=fast')[0].ebn0_db - found.ebn0_db:.2f}"
        cells = f"`{case.spec}`", f"{case.metric.upper()} {case.target:g}", f"{case.published_db():.2f}"
        ours = f"{found.ebn0_db:.2f} ± {max((high - low) / 2, 0.01):.2f}"
        print("|", " | ".join([*cells, ours, f"{difference:+z.2f}", loss]), "|", flush=True)
    draw(measured)
    print(f"\nThe largest difference is {worst:.3f} dB; {TOLERANCE_DB} is allowed.")
    return int(worst > TOLERANCE_DB)


if __name__ == "__main__":
    sys.exit(main())
