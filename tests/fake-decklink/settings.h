// The card's settings, and what they make of a frame on its way to the connector.
#pragma once

#include "common.h"

// A setting as it is now. Flags are 0 or 1.
int64_t configured(BMDDeckLinkConfigurationID id);
// A further reference to the settings. With the last one they go back to the card's defaults.
IDeckLinkConfiguration *share_configuration();

// What a signal says of its colour.
struct Colour {
    int64_t space;
    // As CTA-861.3 numbers them: 0 is SDR, 2 is PQ and 3 is HLG.
    int64_t transfer;
};
IDeckLinkVideoFrameMetadataExtensions *new_metadata(Colour colour);

// One frame as it leaves the output.
struct Played {
    const Mode *mode;
    BMDPixelFormat pixels;
    bool is_psf;
    Colour colour;
    std::vector<uint8_t> picture;
    // The frame's audio, in all of the card's channels.
    std::vector<int32_t> samples;
};

// The frame as the settings let it out on the first connector. The picture is copied only if it is wanted.
Played let_out(const Mode &mode, IDeckLinkVideoFrame *frame, bool with_picture);
// One line for a frame: what a monitor would say of the signal, and each of its timecodes.
void log_signal(FILE *log, const Played &played, IDeckLinkVideoFrame *frame);
