// Options, the clock, the modes, and claims on a port.
#include "common.h"

#include <ctime>
#include <fcntl.h>
#include <unistd.h>

std::string option(const char *name)
{
    const char *value = getenv((std::string("FAKE_DECKLINK_") + name).c_str());
    return value ? value : "";
}

void die(const std::string &message)
{
    fprintf(stderr, "fake-decklink: %s\n", message.c_str());
    _exit(2);
}

bool option_covers(const char *name, int64_t index)
{
    long first, count;
    return sscanf(option(name).c_str(), "%ld:%ld", &first, &count) == 2 && index >= first && index < first + count;
}

int64_t driver_version()
{
    int major, minor, patch = 0;
    if (sscanf(option("driver").c_str(), "%d.%d.%d", &major, &minor, &patch) < 2)
        die("--driver must be a version, such as 14.3");
    return major << 24 | minor << 16 | patch << 8;
}

bool driver_is_at_least(int major, int minor) { return driver_version() >= (major << 24 | minor << 16); }

int least_preroll() { return option("preroll").empty() ? 2 : atoi(option("preroll").c_str()); }

static const long double SPEED = 1 + atof(option("drift").c_str()) / 1e6L;

int64_t card_time()
{
    timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (now.tv_sec * SECOND + now.tv_nsec) * SPEED;
}

static int64_t host_time(int64_t card_ns) { return card_ns / SPEED; }

void sleep_until(int64_t card_ns)
{
    timespec until{host_time(card_ns) / SECOND, host_time(card_ns) % SECOND};
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, nullptr)) {
    }
}

bool answers(IUnknown *object, REFIID id)
{
    if (!object || option("strict").empty())
        return true;
    Ref<IUnknown> own, unknown, other;
    REFIID unknown_id = IID_IUnknown;
    return object->QueryInterface(id, reinterpret_cast<void **>(own.out())) == S_OK && own &&
           object->QueryInterface(unknown_id, reinterpret_cast<void **>(unknown.out())) == S_OK && unknown &&
           object->QueryInterface(IID_IDeckLinkKeyer, reinterpret_cast<void **>(other.out())) == E_NOINTERFACE;
}

constexpr auto PROGRESSIVE = bmdProgressiveFrame;
static const std::vector<Mode> MODES = {
    {"486i59.94", bmdModeNTSC, 720, 486, 1001, 30000, bmdLowerFieldFirst},
    {"576i50", bmdModePAL, 720, 576, 1000, 25000, bmdUpperFieldFirst},
    {"720p50", bmdModeHD720p50, 1280, 720, 1000, 50000, PROGRESSIVE},
    {"720p59.94", bmdModeHD720p5994, 1280, 720, 1001, 60000, PROGRESSIVE},
    {"720p60", bmdModeHD720p60, 1280, 720, 1000, 60000, PROGRESSIVE},
    {"1080i50", bmdModeHD1080i50, 1920, 1080, 1000, 25000, bmdUpperFieldFirst},
    {"1080i59.94", bmdModeHD1080i5994, 1920, 1080, 1001, 30000, bmdUpperFieldFirst},
    {"1080i60", bmdModeHD1080i6000, 1920, 1080, 1000, 30000, bmdUpperFieldFirst},
    {"1080p23.98", bmdModeHD1080p2398, 1920, 1080, 1001, 24000, PROGRESSIVE},
    {"1080p24", bmdModeHD1080p24, 1920, 1080, 1000, 24000, PROGRESSIVE},
    {"1080p25", bmdModeHD1080p25, 1920, 1080, 1000, 25000, PROGRESSIVE},
    {"1080p29.97", bmdModeHD1080p2997, 1920, 1080, 1001, 30000, PROGRESSIVE},
    {"1080p30", bmdModeHD1080p30, 1920, 1080, 1000, 30000, PROGRESSIVE},
    {"1080p50", bmdModeHD1080p50, 1920, 1080, 1000, 50000, PROGRESSIVE},
    {"1080p59.94", bmdModeHD1080p5994, 1920, 1080, 1001, 60000, PROGRESSIVE},
    {"1080p60", bmdModeHD1080p6000, 1920, 1080, 1000, 60000, PROGRESSIVE},
    {"2160p23.98", bmdMode4K2160p2398, 3840, 2160, 1001, 24000, PROGRESSIVE},
    {"2160p24", bmdMode4K2160p24, 3840, 2160, 1000, 24000, PROGRESSIVE},
    {"2160p25", bmdMode4K2160p25, 3840, 2160, 1000, 25000, PROGRESSIVE},
    {"2160p29.97", bmdMode4K2160p2997, 3840, 2160, 1001, 30000, PROGRESSIVE},
    {"2160p30", bmdMode4K2160p30, 3840, 2160, 1000, 30000, PROGRESSIVE},
    {"2160p50", bmdMode4K2160p50, 3840, 2160, 1000, 50000, PROGRESSIVE},
    {"2160p59.94", bmdMode4K2160p5994, 3840, 2160, 1001, 60000, PROGRESSIVE},
    {"2160p60", bmdMode4K2160p60, 3840, 2160, 1000, 60000, PROGRESSIVE},
    {"2048x1080p24", bmdMode2kDCI24, 2048, 1080, 1000, 24000, PROGRESSIVE},
    {"4096x2160p23.98", bmdMode4kDCI2398, 4096, 2160, 1001, 24000, PROGRESSIVE},
    {"4096x2160p24", bmdMode4kDCI24, 4096, 2160, 1000, 24000, PROGRESSIVE},
    {"4096x2160p25", bmdMode4kDCI25, 4096, 2160, 1000, 25000, PROGRESSIVE},
    {"4096x2160p50", bmdMode4kDCI50, 4096, 2160, 1000, 50000, PROGRESSIVE},
    {"4096x2160p60", bmdMode4kDCI60, 4096, 2160, 1000, 60000, PROGRESSIVE},
};

const Mode *find_mode(BMDDisplayMode id)
{
    for (const Mode &mode : MODES)
        if (mode.id == id)
            return &mode;
    return nullptr;
}

const Mode &named_mode(const std::string &name)
{
    std::string known;
    for (const Mode &mode : MODES) {
        if (!strcasecmp(mode.name, name.c_str()))
            return mode;
        known += std::string(" ") + mode.name;
    }
    die("the card has no mode " + name + "; it has" + known);
}

long row_bytes(BMDPixelFormat pixels, long width)
{
    switch (pixels) {
    case bmdFormat8BitYUV:
        return width * 2;
    case bmdFormat10BitYUV:
        return (width + 47) / 48 * 128;
    case bmdFormat8BitBGRA:
    case bmdFormat8BitARGB:
        return width * 4;
    case bmdFormat10BitRGB:
        return (width + 63) / 64 * 256;
    case bmdFormat12BitRGB:
    case bmdFormat12BitRGBLE:
        return is_old_card() ? 0 : (width + 7) / 8 * 36;
    default:
        return 0;
    }
}

struct DisplayMode : Counted<IDeckLinkDisplayMode> {
    const Mode &mode;

    DisplayMode(const Mode &mode) : mode(mode) {}
    HRESULT GetName(const char **name) override { return give(name, strdup(mode.name)); }
    BMDDisplayMode GetDisplayMode() override { return mode.id; }
    long GetWidth() override { return mode.width; }
    long GetHeight() override { return mode.height; }
    HRESULT GetFrameRate(BMDTimeValue *duration, BMDTimeScale *scale) override
    {
        give(duration, mode.duration);
        return give(scale, mode.scale);
    }
    BMDFieldDominance GetFieldDominance() override { return mode.dominance; }
    BMDDisplayModeFlags GetFlags() override
    {
        return mode.height <= 576 ? bmdDisplayModeColorspaceRec601 : bmdDisplayModeColorspaceRec709;
    }
};

struct ModeIterator : Counted<IDeckLinkDisplayModeIterator> {
    size_t next = 0;

    HRESULT Next(IDeckLinkDisplayMode **mode) override
    {
        *mode = next < MODES.size() ? new DisplayMode(MODES[next++]) : nullptr;
        return *mode ? S_OK : S_FALSE;
    }
};

IDeckLinkDisplayMode *new_display_mode(const Mode &mode) { return new DisplayMode(mode); }
IDeckLinkDisplayModeIterator *new_mode_iterator() { return new ModeIterator; }

bool Claim::take(const char *port)
{
    if (file < 0)
        file = open(option("state").c_str(), O_RDWR | O_CLOEXEC);
    struct flock byte = {F_WRLCK, SEEK_SET, option("half_duplex").empty() ? port[0] : 0, 1, 0};
    if (option("busy").empty() && (file < 0 || !fcntl(file, F_OFD_SETLK, &byte)))
        return true;
    drop();
    return false;
}

void Claim::drop()
{
    if (file >= 0)
        close(file);
    file = -1;
}

bool Claim::is_taken(const char *port)
{
    Claim claim;
    bool taken = !claim.take(port);
    claim.drop();
    return taken;
}

FILE *open_log(const char *name)
{
    FILE *log = option("log").empty() ? nullptr : fopen((option("log") + "/" + name).c_str(), "we");
    if (log)
        setvbuf(log, nullptr, _IOLBF, 1 << 16);
    return log;
}

void log_frame(FILE *log, int64_t card_ns, IDeckLinkVideoFrame *frame, bool with_packets)
{
    if (!log)
        return;
    void *bytes;
    frame->GetBytes(&bytes);
    fprintf(log, "%ld %p", host_time(card_ns), bytes);

    Ref<IDeckLinkTimecode> timecode;
    if (frame->GetTimecode(bmdTimecodeRP188VITC1, timecode.out()) == S_OK ||
        frame->GetTimecode(bmdTimecodeRP188VITC2, timecode.out()) == S_OK ||
        frame->GetTimecode(bmdTimecodeVITC, timecode.out()) == S_OK) {
        BMDTimecodeUserBits bits = 0;
        timecode->GetTimecodeUserBits(&bits);
        fprintf(log, " %08x/%x/%08x", timecode->GetBCD(), timecode->GetFlags(), bits);
    }
    auto packets = query<IDeckLinkVideoFrameAncillaryPackets>(frame, packets_id());
    Ref<IDeckLinkAncillaryPacketIterator> iterator;
    if (packets && with_packets)
        packets->GetPacketIterator(iterator.out());
    for (Ref<IDeckLinkAncillaryPacket> packet; iterator && iterator->Next(packet.out()) == S_OK; packet = nullptr) {
        const void *data = nullptr;
        uint32_t size = 0;
        packet->GetBytes(bmdAncillaryPacketFormatUInt8, &data, &size);
        fprintf(log, " %02x/%02x@%u:", packet->GetDID(), packet->GetSDID(), packet->GetLineNumber());
        for (uint32_t at = 0; at < size; at++)
            fprintf(log, "%02x", static_cast<const uint8_t *>(data)[at]);
    }
    fputc('\n', log);
}
