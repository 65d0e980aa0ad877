"""All that touches a Pico or an ESP32."""
