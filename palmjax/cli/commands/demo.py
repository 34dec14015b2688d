"""``palmjax demo``: the whole method on one photograph, with no input and no network access."""

import time
from pathlib import Path
from typing import Annotated

import palmjax as pj
from palmjax.cli.commands import options
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import columns, describe_shape

EXAMPLES = options.examples("palmjax demo", "palmjax demo -o demo.pdf")

_SHAPE, _RATIO = (256, 256), 0.25


def demo(
    output: Annotated[Path, options.output("The figure to write (.png, .pdf, .svg).")] = Path("demo.png"),
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Measure a sample photograph at 25 % and recover it."""
    with running(json, quiet) as terminal:
        from skimage import data, transform

        from palmjax.cli.runtime.results import back_projection, score_caption, scores

        pj.files.check_output(output, "figure")
        with terminal.progress("Measuring a photograph"):
            original = transform.resize(data.astronaut(), _SHAPE, anti_aliasing=True).astype("float32")
            m = pj.sense(original, _RATIO)
        panels = [pj.files.Panel(original, "Original", describe_shape(m.shape)), back_projection(m)]
        results = []
        for method, model in (("total variation", None), ("trained network", "natural")):
            with terminal.progress(f"Reconstructing by {method}") as progress:
                start = time.perf_counter()
                image = pj.reconstruct(m, model=model, progress=progress).block_until_ready()
                seconds = round(time.perf_counter() - start, 3)
            results.append({"method": method, **scores(image, original), "seconds": seconds})
            panels.append(pj.files.Panel(image, method.capitalize(), score_caption(results[-1])))
        pj.files.write_panels(output, panels, (0, 1))

        line = "PSNR {psnr:.2f} dB   SSIM {ssim:.4f}   {seconds:.1f} s"
        lines = [
            ("image", f"{describe_shape(m.shape)}, measured at {100 * m.ratio:.3g} %"),
            *((result["method"], line.format(**result)) for result in results),
            ("wrote", output),
        ]
        terminal.result({"output": output, "ratio": m.ratio, "results": results}, columns(lines))
