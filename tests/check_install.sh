#!/usr/bin/env bash
# For each Python given, install the last commit outside the checkout, from a wheel and from a git URL. Then run the
# main job with pybids beside it and no network (which needs `unshare`).
#
#     tests/check_install.sh python3.10 python3.13
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
dir=$(mktemp -d)
trap 'rm -rf "$dir"' EXIT
cd "$dir"

for python in "$@"; do
    rm -rf venv wheel
    "$python" -m venv venv
    venv/bin/pip wheel --quiet --no-deps --wheel-dir wheel "git+file://$repository"
    for source in wheel/*.whl "git+file://$repository"; do
        rm -rf scan maps
        venv/bin/pip uninstall --quiet --yes nipype_r2qsm 2>/dev/null
        venv/bin/pip install --quiet "$source" pybids
        unshare --map-root-user --net sh -ec '
            venv/bin/r2qsm-tools simulate scan --shape 32 64 48 --rate 0.3
            venv/bin/r2qsm scan maps >log
            venv/bin/python -c "import nipype_r2qsm.workflows; from bids import BIDSLayout"
            venv/bin/r2qsm-tools compare maps/sub-01/anat/*_R2starmap.nii.gz scan/derivatives/truth/sub-01/anat/*_R2starmap.nii.gz \
                --mask scan/derivatives/truth/sub-01/anat/*_mask.nii.gz'
        echo "$("$python" --version) runs from $source"
    done
done
