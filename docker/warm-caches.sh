#!/usr/bin/env bash
# Compile the built-in cases' forms and the numba kernels, by tiny runs.
set -euo pipefail
mkdir -p "$XDG_CACHE_HOME"
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
small=(--set=time.steps=4 --set=sampling.count=2 --set=basis.size=2 --set=evaluation.count=1
    --set=feedback.validation_count=1 --set=feedback.tt.samples=6 --set=evaluation.robustness=false)
spod run burgers -o "$folder/burgers" "${small[@]}" --set=time.end=2 --set=mesh.size=0.25
spod run step -o "$folder/step" "${small[@]}" --set=time.end=1 --set=feedback.controllers=lqr
spod run cylinder -o "$folder/cylinder" "${small[@]}" --set=time.end=0.08 --set=initial.develop=0.1 \
    --set=feedback.controllers=lqr
