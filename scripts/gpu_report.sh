#!/usr/bin/env bash
# On a machine with a GPU: installs gpm, runs the self-test and the suite, and writes gpm-gpu-report.md.
# Needs only python3. GPM_CUDA=cu12 suits a V100 or an older driver. Arguments go to gpu_report.py.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
source "$checkout/scripts/environment.sh"
pushd "$checkout" > /dev/null
use_environment ".venv-${GPM_CUDA:-cu13}" "${GPM_CUDA:-cu13}"
popd > /dev/null
exec python "$checkout/scripts/gpu_report.py" "$@"
