"""The table of conditions in docs/sensitivity.md: the frames lost by rxd, the yardstick and gr-lora_sdr.

python -m benchmarks.conditions [--frames 40] [--only TEXT] [--peer-python /usr/bin/python3]

All three get the same samples. Exits 1 if rxd publishes a wrong payload, or loses more than a tenth of a
scene's frames beyond what the yardstick loses.
"""

import argparse
import sys
from statistics import median

from benchmarks import air
from benchmarks.interference import INTERFERED
from benchmarks.peer import peer_lost

SCENES = (*air.MOVING, *air.MISTUNED, *INTERFERED)
ALLOWED_SHARE = 0.1


def breaks_the_rule(result):
    return (
        result.yardstick_lost is not None
        and result.lost - result.yardstick_lost > ALLOWED_SHARE * result.frames
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--frames", type=int, default=40)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", help="run the scenes whose name holds this text")
    parser.add_argument("--peer-python", default="/usr/bin/python3", help="an interpreter with gr-lora_sdr")
    args = parser.parse_args()
    print("| Scene | SNR, dB | rxd | Yardstick | gr-lora_sdr | Median `snr_db` |")
    failed = []
    for scene in (scene for scene in SCENES if args.only in scene.name):
        result = air.run(scene, args.frames, args.seed)
        lost = result.lost, result.yardstick_lost, peer_lost(scene, args.frames, args.seed, args.peer_python)
        cells = " | ".join("" if count is None else str(count) for count in lost)
        reported = f"{median(result.snrs_db):+.1f}" if result.snrs_db else ""
        print(f"| {scene.name} | {scene.snr_db:+g} | {cells} | {reported} |", flush=True)
        if result.wrong or breaks_the_rule(result):
            failed.append(f"{scene.name}: {result.lost} lost and {result.wrong} wrong")
    sys.exit("\n".join(failed) or 0)


if __name__ == "__main__":
    main()
