#!/bin/bash
# Submit a forecast of each member, and an analysis that starts only if all of them succeed.
# Run it on the login node. It prints the analysis's job number, for a later job to depend on.
#
#   jobscripts/forecast-then-analyse.sh MEMBERS CONFIG DIR COMMAND...
#
# COMMAND is as for forecast.sbatch, and DIR gets the analysis. FORECAST_OPTIONS and
# ANALYSIS_OPTIONS may hold further options for sbatch, such as --ntasks=8.
# shellcheck source-path=SCRIPTDIR source=site.sh
source "$(dirname "$0")/site.sh"
set -euo pipefail

usage="usage: forecast-then-analyse.sh MEMBERS CONFIG DIR COMMAND..."
members=${1:?$usage} config=${2:?$usage} folder=${3:?$usage}
: "${4:?$usage}"
shift 3
read -ra forecast_options <<<"${FORECAST_OPTIONS:-}"
read -ra analysis_options <<<"${ANALYSIS_OPTIONS:-}"

forecasts=$(sbatch --parsable --array="1-$members" "${forecast_options[@]}" \
    "$HPCDA_JOBSCRIPTS/forecast.sbatch" "$@")
# With several clusters, --parsable prints NUMBER;CLUSTER.
analysis=$(sbatch --parsable --dependency="afterok:${forecasts%;*}" --kill-on-invalid-dep=yes \
    "${analysis_options[@]}" "$HPCDA_JOBSCRIPTS/analyse.sbatch" "$config" --output "$folder")
echo "${analysis%;*}"
