#include "settings.h"

#include <map>
#include <mutex>

using Settings = std::map<BMDDeckLinkConfigurationID, int64_t>;

// Real cards have been found with each of the first three. An old card lacks them.
static Settings defaults()
{
    if (is_old_card())
        return {};
    return {{bmdDeckLinkConfig444SDIVideoOutput, true},
            {bmdDeckLinkConfigSDIOutputLinkConfiguration, bmdLinkConfigurationDualLink},
            {bmdDeckLinkConfigOutput1080pAsPsF, true},
            {bmdDeckLinkConfigCapture1080pAsPsF, false},
            {bmdDeckLinkConfigSMPTELevelAOutput, false},
            {bmdDeckLinkConfigLowLatencyVideoOutput, false},
            {bmdDeckLinkConfigFieldFlickerRemoval, true}};
}

class Configuration : public IDeckLinkConfiguration
{
    std::mutex mutex;
    ULONG references = 0;
    Settings settings = defaults();

  public:
    HRESULT QueryInterface(REFIID, void **) override { return E_NOINTERFACE; }
    ULONG AddRef() override
    {
        std::lock_guard lock(mutex);
        return ++references;
    }
    ULONG Release() override
    {
        std::lock_guard lock(mutex);
        if (!--references)
            settings = defaults();
        return references;
    }
    HRESULT SetInt(BMDDeckLinkConfigurationID id, int64_t value) override
    {
        // GStreamer gives up on a card whose connectors it cannot choose.
        if (id == bmdDeckLinkConfigVideoInputConnection || id == bmdDeckLinkConfigAudioInputConnection)
            return S_OK;
        std::lock_guard lock(mutex);
        return settings.count(id) ? give(&settings[id], value) : E_NOTIMPL;
    }
    HRESULT GetInt(BMDDeckLinkConfigurationID id, int64_t *value) override
    {
        std::lock_guard lock(mutex);
        return settings.count(id) ? give(value, settings[id]) : E_NOTIMPL;
    }
    HRESULT SetFlag(BMDDeckLinkConfigurationID id, bool value) override { return SetInt(id, value); }
    HRESULT GetFlag(BMDDeckLinkConfigurationID id, bool *value) override
    {
        int64_t number;
        return GetInt(id, &number) == S_OK ? give(value, number) : E_NOTIMPL;
    }
    HRESULT SetFloat(BMDDeckLinkConfigurationID, double) override { return E_NOTIMPL; }
    HRESULT GetFloat(BMDDeckLinkConfigurationID, double *) override { return E_NOTIMPL; }
    HRESULT SetString(BMDDeckLinkConfigurationID, const char *) override { return E_NOTIMPL; }
    HRESULT GetString(BMDDeckLinkConfigurationID, const char **) override { return E_NOTIMPL; }
    HRESULT WriteConfigurationToPreferences() override { die("the program has changed the card's settings for good"); }
};

static Configuration *const CONFIGURATION = new Configuration;

int64_t configured(BMDDeckLinkConfigurationID id)
{
    int64_t value = 0;
    CONFIGURATION->GetInt(id, &value);
    return value;
}

IDeckLinkConfiguration *share_configuration()
{
    CONFIGURATION->AddRef();
    return CONFIGURATION;
}

struct Metadata : Counted<IDeckLinkVideoFrameMetadataExtensions> {
    Colour colour;

    Metadata(Colour colour) : colour(colour) {}
    HRESULT GetInt(BMDDeckLinkFrameMetadataID id, int64_t *value) override
    {
        if (id == bmdDeckLinkFrameMetadataHDRElectroOpticalTransferFunc && colour.transfer)
            return give(value, colour.transfer);
        return id == bmdDeckLinkFrameMetadataColorspace ? give(value, colour.space) : E_INVALIDARG;
    }
    HRESULT GetFloat(BMDDeckLinkFrameMetadataID, double *) override { return E_INVALIDARG; }
    HRESULT GetFlag(BMDDeckLinkFrameMetadataID, bool *) override { return E_INVALIDARG; }
    HRESULT GetString(BMDDeckLinkFrameMetadataID, const char **) override { return E_INVALIDARG; }
    HRESULT GetBytes(BMDDeckLinkFrameMetadataID, void *, uint32_t *) override { return E_INVALIDARG; }
};

IDeckLinkVideoFrameMetadataExtensions *new_metadata(Colour colour) { return new Metadata(colour); }

// HDR is signalled only for a frame that is flagged as that, and that tells of its mastering.
static Colour colour_of(const Mode &mode, IDeckLinkVideoFrame *frame)
{
    Colour colour{mode.is_sd() ? bmdColorspaceRec601 : bmdColorspaceRec709, 0};
    auto metadata = query<IDeckLinkVideoFrameMetadataExtensions>(frame, IID_IDeckLinkVideoFrameMetadataExtensions);
    if (!metadata || is_old_card())
        return colour;

    metadata->GetInt(bmdDeckLinkFrameMetadataColorspace, &colour.space);
    double red = 0, peak = 0;
    if (frame->GetFlags() & bmdFrameContainsHDRMetadata &&
        metadata->GetFloat(bmdDeckLinkFrameMetadataHDRDisplayPrimariesRedX, &red) == S_OK && red > 0 &&
        metadata->GetFloat(bmdDeckLinkFrameMetadataHDRMaxDisplayMasteringLuminance, &peak) == S_OK && peak >= 1)
        metadata->GetInt(bmdDeckLinkFrameMetadataHDRElectroOpticalTransferFunc, &colour.transfer);
    return colour;
}

static bool is_444(const Mode &mode) { return !mode.is_sd() && configured(bmdDeckLinkConfig444SDIVideoOutput); }

static int links(const Mode &mode)
{
    int64_t link = mode.height < 1080 ? 0 : configured(bmdDeckLinkConfigSDIOutputLinkConfiguration);
    return link == bmdLinkConfigurationQuadLink ? 4 : link == bmdLinkConfigurationDualLink ? 2 : 1;
}

Played let_out(const Mode &mode, IDeckLinkVideoFrame *frame, bool with_picture)
{
    bool is_psf = mode.can_be_psf() && configured(bmdDeckLinkConfigOutput1080pAsPsF);
    Played played{&mode, frame->GetPixelFormat(), is_psf, colour_of(mode, frame), {}, {}};
    if (!with_picture)
        return played;

    uint8_t *bytes = nullptr;
    frame->GetBytes(reinterpret_cast<void **>(&bytes));
    long row = frame->GetRowBytes();
    played.picture.assign(bytes, bytes + row * mode.height);

    // The card converts between RGB and 4:2:2 without a word, and that changes the samples.
    bool is_rgb = played.pixels != bmdFormat8BitYUV && played.pixels != bmdFormat10BitYUV;
    if (!mode.is_sd() && !is_old_card() && is_rgb != is_444(mode))
        for (size_t at = 0; at < played.picture.size(); at += 4)
            played.picture[at] ^= 1;
    // The other links' rows go to connectors with no cable.
    for (int line = 0, count = links(mode); line < mode.height; line++)
        if (line % count)
            memset(&played.picture[line * row], 0, row);
    return played;
}

void log_signal(FILE *log, const Played &played, IDeckLinkVideoFrame *frame)
{
    if (!log)
        return;
    const Mode &mode = *played.mode;
    auto letters = [](uint32_t code) {
        return std::string{char(code >> 24), char(code >> 16), char(code >> 8), char(code)};
    };
    fprintf(log, "%s%s %s from=%s links=%d level=%c latency=%s colour=%s eotf=%ld", mode.name,
            played.is_psf ? "sf" : "", is_444(mode) ? "444" : "422", letters(played.pixels).c_str(), links(mode),
            configured(bmdDeckLinkConfigSMPTELevelAOutput) ? 'A' : 'B',
            configured(bmdDeckLinkConfigLowLatencyVideoOutput) ? "low" : "usual", letters(played.colour.space).c_str(),
            played.colour.transfer);

    for (auto [label, name] : {std::pair{"vitc1", mode.is_sd() ? bmdTimecodeVITC : bmdTimecodeRP188VITC1},
                               {"vitc2", mode.is_sd() ? bmdTimecodeVITCField2 : bmdTimecodeRP188VITC2},
                               {"hfr", bmdTimecodeRP188HighFrameRate}}) {
        Ref<IDeckLinkTimecode> timecode;
        if (frame->GetTimecode(name, timecode.out()) == S_OK)
            fprintf(log, " %s=%08x/%x", label, timecode->GetBCD(), timecode->GetFlags());
    }
    fputc('\n', log);
}
