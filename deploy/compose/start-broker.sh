#!/bin/sh
# Runs Mosquitto with a user for each folder in /passwords, whose password is made on first start.
set -eu

for folder in /passwords/*; do
    if [ ! -s "$folder/password" ]; then
        od -An -N24 -tx1 /dev/urandom | tr -d ' \n' > "$folder/draft"
        mv "$folder/draft" "$folder/password"
    fi
    # printf is built in, so no password shows in the list of processes.
    printf '%s:%s\n' "${folder##*/}" "$(cat "$folder/password")"
done > /tmp/passwords
chmod 600 /tmp/passwords
mosquitto_passwd -U /tmp/passwords

cat - /opt/mosquitto/settings > /tmp/mosquitto.conf <<END
listener 1883
password_file /tmp/passwords
acl_file /opt/mosquitto/acl
log_timestamp_format %H:%M:%S
END
exec mosquitto -c /tmp/mosquitto.conf
