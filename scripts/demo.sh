#!/usr/bin/env bash
# Installs gpm into an environment of its own and runs the demo. Needs only python3.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/environment.sh
use_environment .venv-demo
gpm demo "$@"
