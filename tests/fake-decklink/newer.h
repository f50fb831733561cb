// The interfaces that drivers from 14.3 on have added, in our own words, since Debian has no headers for them.
// docs/decklink.md says what their ids and slots were compared with. An interface that has only got a new id is used
// as the 12.2 headers declare it.
#pragma once

#include "common.h"

namespace newer
{
constexpr REFIID id(uint64_t high, uint64_t low)
{
    auto at = [](uint64_t half, int index) { return static_cast<unsigned char>(half >> (56 - 8 * index)); };
    return {at(high, 0), at(high, 1), at(high, 2), at(high, 3), at(high, 4), at(high, 5), at(high, 6), at(high, 7),
            at(low, 0),  at(low, 1),  at(low, 2),  at(low, 3),  at(low, 4),  at(low, 5),  at(low, 6),  at(low, 7)};
}

constexpr REFIID FRAME = id(0x6502091C615F4F51, 0xBAF645C4256DD5B0);
constexpr REFIID INPUT_CALLBACK = id(0x3A94F075C37D4BA8, 0xBCC01D778C8F881B);
constexpr REFIID OUTPUT_CALLBACK = id(0x5BE6DF2602CE433E, 0x99D99A87C3AC171F);

constexpr REFIID PACKETS_15_3 = id(0x8A72D63080704D05, 0x8A93E60C40EE088A);
constexpr REFIID PACKET_15_3 = id(0xF5C0D4985CD34C77, 0x97738EFA20BB334B);

constexpr REFIID ATTRIBUTES_16 = id(0xF47551D7AD2247AF, 0xBCFD6BE88AA879D9);
constexpr REFIID STATUS_16 = id(0x2A04A635ED4241EF, 0x93420E11F8CF6B5E);
constexpr REFIID CONFIGURATION_16 = id(0x5A68FFD41C124EDE, 0xA6D245451D385FC1);

// The ids that 14.3 brought and 16.0 changed.
struct Ids {
    REFIID input, output, buffer, allocator, provider;
};
constexpr Ids IDS_14_3 = {id(0x4095DB82E2944B8C, 0xAAA83B9E80C49336), id(0x1A8077F19FE24533, 0x81472294305E253F),
                          id(0xCCB4B64A5C864E02, 0xB778885D352709FE), id(0x3481A4DF2B114E55, 0xAC61836B87985E9A),
                          id(0x08B80403BFF249D0, 0xB4488C908B9E9FC9)};
constexpr Ids IDS_16 = {id(0x6A515F8AFBCE4853, 0xB0F72A09DB1ECA0B), id(0x5F227C9539D746C7, 0x8B7D9C81795FBBE4),
                        id(0x81F03D70DE134B17, 0x873AC8AC9689C682), id(0xF35DFA8D90784622, 0x95BB56894054EB0F),
                        id(0x6DF6F20AD8DF45D2, 0x8914383CE7E6243F)};
inline const Ids &ids() { return driver_is_at_least(16, 0) ? IDS_16 : IDS_14_3; }

constexpr uint32_t READ = 1, WRITE = 2;
constexpr uint32_t VANC = 0;

struct Buffer14 : IUnknown {
    virtual HRESULT bytes(void **) = 0;
    virtual HRESULT begin_access(uint32_t) = 0;
    virtual HRESULT end_access(uint32_t) = 0;
};

struct Buffer16 : IUnknown {
    virtual HRESULT bytes(void **) = 0;
    virtual HRESULT size(uint64_t *) = 0;
    virtual HRESULT begin_access(uint32_t) = 0;
    virtual HRESULT end_access(uint32_t) = 0;
};

struct Allocator : IUnknown {
    virtual HRESULT allocate(IUnknown **buffer) = 0;
};

struct Provider : IUnknown {
    virtual HRESULT allocator(uint32_t size, uint32_t width, uint32_t height, uint32_t row_bytes, BMDPixelFormat,
                              Allocator **) = 0;
};

struct Frame : IUnknown {
    virtual long width() = 0;
    virtual long height() = 0;
    virtual long row_bytes() = 0;
    virtual BMDPixelFormat pixels() = 0;
    virtual BMDFrameFlags flags() = 0;
    virtual HRESULT timecode(BMDTimecodeFormat, IDeckLinkTimecode **) = 0;
    virtual HRESULT lines(IDeckLinkVideoFrameAncillary **) = 0;
    // It takes two slots before those of a derived interface.
    virtual ~Frame() = default;
};

struct InputFrame : Frame {
    virtual HRESULT stream_time(BMDTimeValue *, BMDTimeValue *, BMDTimeScale) = 0;
    virtual HRESULT hardware_time(BMDTimeScale, BMDTimeValue *, BMDTimeValue *) = 0;
};

struct InputCallback : IUnknown {
    virtual HRESULT format_changed(uint32_t, IDeckLinkDisplayMode *, uint32_t) = 0;
    virtual HRESULT frame_arrived(InputFrame *, IDeckLinkAudioInputPacket *) = 0;
};

struct OutputCallback : IUnknown {
    virtual HRESULT completed(Frame *, BMDOutputFrameCompletionResult) = 0;
    virtual HRESULT stopped() = 0;
};

struct Packet : IUnknown {
    virtual HRESULT bytes(BMDAncillaryPacketFormat, const void **, uint32_t *) = 0;
    virtual uint8_t did() = 0;
    virtual uint8_t sdid() = 0;
    virtual uint32_t line() = 0;
    virtual uint8_t stream() = 0;
    virtual uint32_t data_space() = 0;
};

// A method with a body is one that the simulation lacks. It only takes its slot.
struct Port : IUnknown {
    virtual HRESULT supports(BMDVideoConnection, BMDDisplayMode, BMDPixelFormat, uint32_t, uint32_t, BMDDisplayMode *,
                             bool *) = 0;
    virtual HRESULT mode() { return E_NOTIMPL; }
    virtual HRESULT modes(IDeckLinkDisplayModeIterator **) = 0;
    virtual HRESULT set_preview() { return E_NOTIMPL; }
};

struct Input : Port {
    virtual HRESULT enable_video(BMDDisplayMode, BMDPixelFormat, uint32_t) = 0;
    virtual HRESULT enable_video_into(BMDDisplayMode, BMDPixelFormat, uint32_t, Provider *) = 0;
    virtual HRESULT disable_video() = 0;
    virtual HRESULT frames_waiting() { return E_NOTIMPL; }
    virtual HRESULT enable_audio(uint32_t rate, uint32_t bits, uint32_t channels) = 0;
    virtual HRESULT disable_audio() = 0;
    virtual HRESULT samples_waiting() { return E_NOTIMPL; }
    virtual HRESULT start() = 0;
    virtual HRESULT stop() = 0;
    virtual HRESULT pause() { return E_NOTIMPL; }
    virtual HRESULT flush() = 0;
    virtual HRESULT set_callback(InputCallback *) = 0;
    virtual HRESULT clock(BMDTimeScale, BMDTimeValue *, BMDTimeValue *, BMDTimeValue *) = 0;
};

struct Output : Port {
    virtual HRESULT enable_video(BMDDisplayMode, uint32_t) = 0;
    virtual HRESULT disable_video() = 0;
    virtual HRESULT make_frame() { return E_NOTIMPL; }
    virtual HRESULT make_frame_of_buffer() { return E_NOTIMPL; }
    virtual HRESULT row_bytes() { return E_NOTIMPL; }
    virtual HRESULT make_lines() { return E_NOTIMPL; }
    virtual HRESULT show_now() { return E_NOTIMPL; }
    virtual HRESULT schedule_frame(Frame *, BMDTimeValue, BMDTimeValue, BMDTimeScale) = 0;
    virtual HRESULT set_callback(OutputCallback *) = 0;
    virtual HRESULT frames_waiting() { return E_NOTIMPL; }
    virtual HRESULT enable_audio(uint32_t rate, uint32_t bits, uint32_t channels, uint32_t stream) = 0;
    virtual HRESULT disable_audio() = 0;
    virtual HRESULT play_now() { return E_NOTIMPL; }
    virtual HRESULT begin_audio_preroll() = 0;
    virtual HRESULT end_audio_preroll() = 0;
    virtual HRESULT schedule_audio(void *, uint32_t, BMDTimeValue, BMDTimeScale, uint32_t *) = 0;
    virtual HRESULT samples_waiting() { return E_NOTIMPL; }
    virtual HRESULT flush_audio() { return E_NOTIMPL; }
    virtual HRESULT set_audio_callback() { return E_NOTIMPL; }
    virtual HRESULT start(BMDTimeValue, BMDTimeScale, double) = 0;
    virtual HRESULT stop(BMDTimeValue, BMDTimeValue *, BMDTimeScale) = 0;
    virtual HRESULT is_running() { return E_NOTIMPL; }
    virtual HRESULT stream_time(BMDTimeScale, BMDTimeValue *, double *) = 0;
    virtual HRESULT reference(BMDReferenceStatus *) = 0;
};

// The card's input and output, as these interfaces.
IUnknown *adapt(IDeckLinkInput *input);
IUnknown *adapt(IDeckLinkOutput *output);
} // namespace newer
