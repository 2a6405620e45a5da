# The package's public names. Editors and type checkers read this list, and so does __init__.py at run time.

from melfront import music as music
from melfront import plot as plot
from melfront.c_export.files import export_c as export_c
from melfront.corpus.run import extract as extract
from melfront.corpus.store.dataset import FeatureDataset as FeatureDataset
from melfront.corpus.training.audio import AudioDataset as AudioDataset
from melfront.corpus.training.audio import load as load
from melfront.corpus.training.sampler import LengthBatches as LengthBatches
from melfront.export import export_onnx as export_onnx
from melfront.interop import from_htk as from_htk
from melfront.interop import from_kaldi as from_kaldi
from melfront.interop import from_torchaudio as from_torchaudio
from melfront.interop import from_transformers as from_transformers
from melfront.inverse import to_mel as to_mel
from melfront.inverse import to_waveform as to_waveform
from melfront.layers.chroma import Chroma as Chroma
from melfront.layers.cmvn import CMVN as CMVN
from melfront.layers.compression import LogCompression as LogCompression
from melfront.layers.cqt import CQT as CQT
from melfront.layers.dct import DCT as DCT
from melfront.layers.deltas import Deltas as Deltas
from melfront.layers.filterbank import MelFilterbank as MelFilterbank
from melfront.layers.istft import ISTFT as ISTFT
from melfront.layers.mfcc import MFCC as MFCC
from melfront.layers.mfcc import LogMel as LogMel
from melfront.layers.mfcc import MelSpectrogram as MelSpectrogram
from melfront.layers.pad_frames import PadFrames as PadFrames
from melfront.layers.pcen import PCEN as PCEN
from melfront.layers.pipeline import Pipeline as Pipeline
from melfront.layers.presets import preset as preset
from melfront.layers.resample import Resample as Resample
from melfront.layers.resample import SpeedPerturb as SpeedPerturb
from melfront.layers.spec_augment import SpecAugment as SpecAugment
from melfront.layers.stack_frames import StackFrames as StackFrames
from melfront.layers.stft import STFT as STFT
from melfront.losses import SpectralLoss as SpectralLoss
from melfront.ops import keep_kernels as keep_kernels
from melfront.storage import from_json as from_json
from melfront.storage import to_json as to_json
from melfront.streaming import Stream as Stream
from melfront.streaming import StreamStep as StreamStep
from melfront.training import freeze as freeze
from melfront.training import parameter_groups as parameter_groups

__version__: str
