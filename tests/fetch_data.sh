#!/usr/bin/env bash
# Fetch the public files that some tests need into FOLDER, and verify them. Files that are already
# there are kept. Each line of the list is a SHA-256 checksum, a path in FOLDER and an address.
set -euo pipefail
folder=${1:?usage: fetch_data.sh FOLDER [LIST]}
list=${2:-$(dirname "$0")/public_data.txt}

matches() { [[ $(sha256sum <"$2") == "$1 "* ]]; }
fail() {
    echo "$1" >&2
    status=1
}

status=0
while read -r checksum name address; do
    [[ -z $checksum || $checksum == \#* ]] && continue
    file=$folder/$name
    if [[ -e $file ]]; then
        matches "$checksum" "$file" ||
            fail "$file is not the published file. Move it away, and run this again."
        continue
    fi
    mkdir -p "$(dirname "$file")"
    if ! curl --fail --silent --show-error --location --output "$file.partial" "$address"; then
        fail "$name could not be fetched from $address. Run this again to try once more."
    elif matches "$checksum" "$file.partial"; then
        mv "$file.partial" "$file"
        echo "fetched $name"
    else
        fail "$address is not the published file, since its checksum differs. It was not kept."
    fi
    rm -f "$file.partial"
done <"$list"
exit $status
